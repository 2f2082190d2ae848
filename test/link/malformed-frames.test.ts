import { createCache } from 'covey-cache';
import { Simulation } from 'covey-cache/testing';
import { expect, test } from 'vitest';
import { seededRandom } from '../../src/core/hash.js';
import { decodeFrame, seal } from '../../src/link/frame.js';

function mutate(frame, random) {
  const below = (limit) => Math.floor(random() * limit);
  const bytes = frame.slice(0, random() < 0.2 ? below(frame.length) : undefined);
  for (let flips = 1 + below(3); flips > 0; flips--)
    bytes[below(bytes.length)] ^= [1, 0x80, 0xff, 1 + below(255)][below(4)];
  return bytes;
}

/** Two caches at work. `corrupt` may turn each frame from a to b into others, which b gets just before the real one. */
async function converse(seed, corrupt) {
  // A forged message may put a machine into a state that no real peer could.
  const simulation = new Simulation({ seed, invariants: false });
  const [hostA, hostB] = [simulation.start('a'), simulation.start('b')];
  const { transport } = hostA.options;
  const send = (to, frame) => {
    for (const each of [...corrupt(frame), frame]) transport.send(to, each);
  };
  const options = { peers: ['a', 'b'], leaseMs: 500, maxEntries: 4 };
  const a = createCache({ ...hostA.options, ...options, transport: { ...transport, send } });
  const b = createCache({ ...hostB.options, ...options });
  const results = [];
  for (const cache of [a, b]) cache.on('error', (error) => results.push(error));
  for (let n = 0; n < 30; n++) {
    const value = { n, list: [new Map([['__proto__', n]])] };
    const exchange = a.set(`k${n % 7}`, value, { tags: ['t'], ttlMs: 9999 }).then(() => b.get(`k${n % 7}`));
    results.push(
      await simulation.until(Promise.race([exchange.catch(() => {}), simulation.sleep(3000)])).then((read) => read?.n),
    );
  }
  return { b, results };
}

test('cut and mutated frames are dropped and counted, and stop nothing', async () => {
  const random = seededRandom(1);
  let sent = 0;
  const { b, results } = await converse(1, (frame) => {
    const garbage = Array.from({ length: 20 }, () => mutate(frame, random)).filter(
      (bytes) => String(bytes) !== String(frame),
    );
    sent += garbage.length;
    return garbage;
  });
  expect(results).toEqual(Array.from({ length: 30 }, (_, n) => n));
  expect(b.stats().droppedFrames / sent).toBeGreaterThan(0.95);
});

test('mutated frames with a correct checksum never throw out of the receiver or hang it', async () => {
  for (let seed = 0; seed < 25; seed++) {
    const random = seededRandom(seed);
    const { results } = await converse(seed, (frame) => (random() < 0.3 ? [seal(mutate(frame, random))] : []));
    expect(
      results.filter((result) => result instanceof Error),
      `seed ${seed}`,
    ).toEqual([]);
  }
});

test('the decoder names what is wrong with anything that it is given', () => {
  const random = seededRandom(2);
  const noise = () =>
    Uint8Array.from({ length: 7 + Math.floor(random() * 40) }, (_, i) => [0xc0, 1][i] ?? random() * 256);
  expect(new Set(Array.from({ length: 20_000 }, () => decodeFrame(seal(noise()))))).toEqual(new Set(['malformed']));
  const [oversized, future] = [new Uint8Array(2 ** 20 + 1).fill(0xc0), Uint8Array.of(0xc0, 2, 0, 0, 0, 0, 0)];
  expect([oversized, future, null, 'text', new Uint8Array()].map(decodeFrame)).toEqual([
    'oversized',
    'unknown-version',
    'malformed',
    'malformed',
    'malformed',
  ]);
});

test('a transport that delivers inside send cannot re-enter a step', async () => {
  const receivers = new Map();
  const transport = (id) => ({
    id,
    send: (to, frame) => receivers.get(to)?.(id, frame),
    listen(receiver) {
      receivers.set(id, receiver);
      return () => receivers.delete(id);
    },
  });
  await using a = createCache({ transport: transport('a'), peers: ['a', 'b'] });
  await using b = createCache({ transport: transport('b'), peers: ['a', 'b'] });
  await Promise.all(Array.from({ length: 200 }, (_, n) => [a, b][n % 2].update(`k${n % 5}`, (count = 0) => count + 1)));
  expect(await a.getMany(['k0', 'k1', 'k2', 'k3', 'k4'])).toEqual([40, 40, 40, 40, 40]);
});
