import { dnsProtocol } from 'covey-cache/dns';
import dnsPacket from 'dns-packet';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { respond } from '../../../../src/adapters/servers/dns/responder.js';
import { address, NXDOMAIN, query, soa } from './packets.js';

const request = (message) => ({ message, transport: 'udp' });
const key = (...args) => dnsProtocol.reads(request(query(...args)));
const edns = (more = {}) => ({ additionals: [{ type: 'OPT', name: '.', ...more }] });
const response = (parts) =>
  dnsPacket.encode({ type: 'response', questions: [{ name: 'a.zone.test', type: 'A' }], ...parts });

test('a key ignores case, id and cookie, and nothing that changes the answer', () => {
  expect(key('WWW.Zone.test', { id: 9 })).toBe(key('www.zone.test'));
  expect(key('a.test', edns({ options: [{ code: 10, data: Buffer.alloc(8) }] }))).toBe(key('a.test', edns()));
  const different = [
    key('a.test'),
    key('a.test', { questions: [{ name: 'a.test', type: 'AAAA' }] }),
    key('a.test', { questions: [{ name: 'a.test', type: 'A', class: 'CH' }] }),
    key('a.test', { flags: dnsPacket.RECURSION_DESIRED }),
    key('a.test', edns()),
    key('a.test', edns({ flags: dnsPacket.DNSSEC_OK })),
    key('é.test'),
    key('É.test'),
  ];
  expect(new Set([...different, undefined]).size).toBe(different.length + 1);
});

test('a query that is signed, or asks for an answer of its own, has no key', () => {
  expect(key('a.test', { additionals: [{ type: 'TSIG', name: 'key', data: Buffer.alloc(30) }] })).toBeUndefined();
  expect(key('a.test', edns({ options: [{ code: 'CLIENT_SUBNET', ip: '192.0.2.0' }] }))).toBeUndefined();
  expect(key('a.test', edns({ ednsVersion: 1 }))).toBeUndefined();
});

test.each([
  ['an answer, by its shortest TTL', { answers: [address('a.zone.test', 300), address('a.zone.test', 20)] }, 20],
  ['NXDOMAIN, by the SOA minimum', { flags: NXDOMAIN, authorities: [soa(300, 60)] }, 60],
  ["no data, by the SOA's own TTL", { authorities: [soa(30, 60)] }, 30],
  ['a referral', { authorities: [{ type: 'NS', name: 'zone.test', ttl: 50, data: 'ns.zone.test' }] }, 50],
  ['NXDOMAIN without a SOA', { flags: NXDOMAIN }, 0],
  ['an empty response', {}, 0],
  ['SERVFAIL', { flags: 2, authorities: [soa(300, 60)] }, 0],
  ['a truncated answer', { flags: dnsPacket.TRUNCATED_RESPONSE, answers: [address('a.zone.test')] }, 0],
  ['a TTL with its top bit set', { answers: [address('a.zone.test', 2 ** 31)] }, 0],
])('the lifetime of %s', (_name, parts, seconds) => {
  expect(dnsProtocol.lifetimeMs(response(parts), request(query('a.zone.test')))).toBe(1000 * seconds);
});

test("a reused response has its caller's id and case, and TTLs that count down", () => {
  const kept = response({ answers: [address('a.zone.test', 300)], authorities: [soa(300, 60)], ...edns() });
  const adapted = dnsProtocol.adapt(kept, request(query('A.zOnE.test', { id: 77 })), 12_500);
  expect(dnsPacket.decode(Buffer.from(adapted))).toMatchObject({
    id: 77,
    questions: [{ name: 'A.zOnE.test' }],
    answers: [{ ttl: 288 }],
    authorities: [{ ttl: 48 }],
    additionals: [{ type: 'OPT', flags: 0 }],
  });
});

test('damaged packets never make the protocol or the server throw', async () => {
  const sound = [query('a.zone.test', edns()), response({ flags: NXDOMAIN, authorities: [soa(300, 60)] })];
  const damage = fc.array(fc.tuple(fc.nat(200), fc.nat(255)), { maxLength: 4 });
  const property = fc.asyncProperty(fc.constantFrom(...sound), damage, fc.nat(200), async (packet, edits, length) => {
    const message = Buffer.from(packet.subarray(0, length));
    for (const [at, byte] of edits) message[at % message.length] = byte;
    dnsProtocol.reads(request(message));
    dnsProtocol.changes(request(message));
    expect(dnsProtocol.lifetimeMs(message)).toBeLessThanOrEqual(86_400_000);
    const answer = await respond(message, 'udp', async () => undefined);
    if (answer) expect([1, 2, 4]).toContain(answer[3] & 0xf);
  });
  await fc.assert(property, { seed: 1, numRuns: 1000 });
});
