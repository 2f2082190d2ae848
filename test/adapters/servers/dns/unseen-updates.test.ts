import dnsPacket from 'dns-packet';
import { expect, test } from 'vitest';
import { parsePacket } from '../../../../src/adapters/servers/dns/packet.js';
import { UnseenUpdates } from '../../../../src/adapters/servers/dns/unseen-updates.js';
import { handClock } from '../../../support/transport-rig.js';
import { address, query, soa } from './packets.js';

const WWW = 'www.zone.test';
const at = (host, ttl = 3600, name = WWW) => address(name, ttl, `192.0.2.${host}`);
const deletion = (host) => ({ ...at(host, 0), class: 'NONE' });
const deletionOfAll = { type: 'ANY', class: 'ANY', name: WWW, data: Buffer.alloc(0) };

/** A server that shows `records`, however it is updated. */
function laggingServer(records) {
  const clock = handClock();
  const answer = (name, parts = { answers: server.records.filter((record) => record.name === name) }) =>
    parsePacket(query(name, { type: 'response', flags: dnsPacket.AUTHORITATIVE_ANSWER, ...parts }));
  const unseen = new UnseenUpdates(clock, async (message) => answer(parsePacket(message).questions[0].name), 3000);
  const server = {
    records,
    clock,
    update(...changes) {
      const packet = parsePacket(query('zone.test', { flags: 5 << 11, authorities: changes }));
      // `dns-packet` has no name for the class NONE.
      const authorities = packet.authorities.map((each, i) =>
        changes[i].class === 'NONE' ? { ...each, class: 254 } : each,
      );
      return unseen.add({ ...packet, authorities });
    },
    /** The TTL that a query gets after `waitMs`, if it has been under way for `flightMs`. */
    async ttl(waitMs, { name = WWW, parts = undefined, flightMs = 0 } = {}) {
      clock.advance(waitMs);
      const response = answer(name, parts);
      unseen.limit(response, clock.now() - flightMs);
      await new Promise(setImmediate);
      const { answers, authorities } = parsePacket(response.bytes);
      return [...answers, ...authorities][0].ttl;
    },
  };
  return server;
}

test.each([
  ['an added record', [at(1)], [at(2)], [at(1), at(2)]],
  ['a deleted record', [at(1), at(2)], [deletion(1)], [at(2)]],
  ['a new TTL', [at(1, 7200)], [at(1)], [at(1)]],
  ['a set that shrinks', [at(1), at(2)], [deletionOfAll, at(2)], [at(2)]],
  ['a type that goes', [at(1), { type: 'TXT', name: WWW, data: 'x' }], [deletionOfAll, at(1)], [at(1)]],
])(
  'until the server shows %s, answers live a tenth of the time since the update',
  async (_, before, changes, after) => {
    const server = laggingServer(before);
    await server.update(...changes);
    expect([await server.ttl(0), await server.ttl(60_000)]).toEqual([1, 6]);
    server.records = after;
    expect([await server.ttl(6000), await server.ttl(1)]).toEqual([6, 3600]);
  },
);

test('a change that shows at once shortens only the answer to a query that was under way', async () => {
  const server = laggingServer([at(2)]);
  await server.update(at(2));
  expect([await server.ttl(1), await server.ttl(1, { flightMs: 10 })]).toEqual([3600, 1]);
});

test('an answer that fits the second of two unseen changes proves nothing, and the doubt ends after a day', async () => {
  const server = laggingServer([at(1)]);
  await server.update(deletionOfAll, at(2));
  await server.update(deletionOfAll, at(1));
  expect([await server.ttl(2000), await server.ttl(2000), await server.ttl(86_400_000)]).toEqual([1, 1, 3600]);
});

test('denials and aliases are limited too, and other branches are not', async () => {
  const server = laggingServer([at(1, 3600, 'other.zone.test')]);
  await server.update(at(2));
  const alias = { type: 'CNAME', name: 'alias.zone.test', ttl: 3600, data: WWW };
  expect(await server.ttl(0, { parts: { authorities: [soa(3600, 3600)] } })).toBe(1);
  expect(await server.ttl(0, { name: alias.name, parts: { answers: [alias] } })).toBe(1);
  expect(await server.ttl(0, { name: 'other.zone.test' })).toBe(3600);
});

test('with more changes than can be watched, every answer is limited', async () => {
  const server = laggingServer([at(1)]);
  for (let batch = 0; batch < 5; batch++) {
    expect(await server.ttl(0)).toBe(3600);
    await server.update(...Array.from({ length: 1000 }, (_, i) => at(1, 60, `n${batch}-${i}.zone.test`)));
  }
  expect(await server.ttl(20_000)).toBe(2);
});

test('every name of a large update is checked, so that names which nobody asks for do not stay in doubt', async () => {
  const server = laggingServer(Array.from({ length: 40 }, (_, i) => at(1, 3600, `n${i}.zone.test`)));
  await server.update(...server.records);
  expect(await server.ttl(1, { name: 'n39.zone.test' })).toBe(3600);
});
