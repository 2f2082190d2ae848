import dnsPacket from 'dns-packet';

export const NXDOMAIN = 3;

export const query = (name, parts = {}) =>
  dnsPacket.encode({ type: 'query', id: 1, questions: [{ name, type: 'A' }], ...parts });

export const address = (name, ttl = 300, data = '192.0.2.1') => ({ type: 'A', name, ttl, data });

export const soa = (ttl, minimum) => ({
  type: 'SOA',
  name: 'zone.test',
  ttl,
  data: { mname: 'ns.zone.test', rname: 'admin.zone.test', minimum },
});
