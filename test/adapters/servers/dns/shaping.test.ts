import dnsPacket from 'dns-packet';
import { expect, test } from 'vitest';
import { parsePacket } from '../../../../src/adapters/servers/dns/packet.js';
import { rotateAddresses, trimToFit } from '../../../../src/adapters/servers/dns/shaping.js';
import { address, query, soa } from './packets.js';

const response = (parts) => parsePacket(query('a.zone.test', { type: 'response', ...parts }));
const addresses = (name, count) => Array.from({ length: count }, (_, i) => address(name, 300, `192.0.2.${i}`));
const server = (name) => ({ type: 'NS', name, ttl: 300, data: 'ns.zone.test' });
const OPT = { type: 'OPT', name: '.', udpPayloadSize: 1232 };
const summary = (records) => records.map(({ type, name }) => `${type} ${name}`);

test("addresses change places only within their own set, and the cache's bytes stay as they are", () => {
  const alias = { type: 'CNAME', name: 'a.zone.test', ttl: 300, data: 'b.test' };
  const packet = response({ answers: [alias, ...addresses('b.test', 3), address('c.test', 300, '192.0.2.9')] });
  const order = (bytes) =>
    dnsPacket
      .decode(bytes)
      .answers.map(({ data }) => data.replace('192.0.2.', ''))
      .join();
  const orders = [0, 0.4, 0.99].map((draw) => order(rotateAddresses(packet, () => draw)));
  expect(orders).toEqual(['b.test,0,1,2,9', 'b.test,2,0,1,9', 'b.test,1,2,0,9']);
  expect(order(packet.bytes)).toBe('b.test,0,1,2,9');
});

test.each([0, 2, 4])('at every limit, whole sets go from the end, and the EDNS record at %i stays', (optAt) => {
  const additionals = [...addresses('x.test', 2), ...addresses('y.test', 2)].toSpliced(optAt, 0, OPT);
  const packet = response({ answers: addresses('a.zone.test', 2), authorities: [server('zone.test')], additionals });
  const forms = new Set();
  for (let limit = packet.bytes.length - 1; limit > 0; limit--) {
    const trimmed = trimToFit(packet, limit);
    if (!trimmed) continue;
    const { answers, authorities, additionals, flag_tc } = dnsPacket.decode(trimmed);
    expect([trimmed.length <= limit, parsePacket(trimmed).opt?.class, answers.length, flag_tc]).toEqual([
      true,
      1232,
      2,
      false,
    ]);
    forms.add(summary([...authorities, ...additionals].filter(({ type }) => type !== 'OPT')).join());
  }
  expect([...forms]).toEqual(['NS zone.test,A x.test,A x.test', 'NS zone.test', '']);
});

test.each([
  ["a denial's SOA", { authorities: [soa(300, 60)] }],
  ["a referral's name servers", { authorities: [server('zone.test')] }],
  ["a referral's glue", { authorities: [server('zone.test')], additionals: [address('NS.Zone.test')] }],
])('%s cannot be left out', (_, parts) => {
  const packet = response(parts);
  expect(trimToFit(packet, packet.bytes.length - 1)).toBeUndefined();
});

test('a referral can do without addresses outside its zone', () => {
  const packet = response({ authorities: [server('zone.test')], additionals: [address('ns.otherzone.test')] });
  expect(parsePacket(trimToFit(packet, packet.bytes.length - 1)).additionals).toEqual([]);
});
