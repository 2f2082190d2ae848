import { createCache } from 'covey-cache';
import { transportConformance } from 'covey-cache/testing';
import { expect, test } from 'vitest';
import { udpTransport } from '../../examples/custom-transport/udp-transport.js';

const cases = transportConformance(async (ids) => {
  const [deaf, ...transports] = await Promise.all(['deaf', ...ids].map(() => udpTransport()));
  return { transports, absentId: deaf.id, close: () => [deaf, ...transports].map((transport) => transport.close()) };
});
for (const { name, run } of cases) test(`the UDP transport ${name}`, run);

test('two caches share a value that is far larger than a datagram', async () => {
  const transports = [await udpTransport(), await udpTransport()];
  const [a, b] = transports.map((transport) => createCache({ transport, peers: transports.map(({ id }) => id) }));
  try {
    for (const value of ['x'.repeat(50_000), 'y'.repeat(50_000)]) {
      await a.set('k', value);
      expect(await b.get('k')).toBe(value);
    }
  } finally {
    await Promise.all([a.close(), b.close()]);
    for (const transport of transports) transport.close();
  }
});
