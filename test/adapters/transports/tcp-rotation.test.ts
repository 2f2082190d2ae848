import { connect } from 'node:net';
import { createCache } from 'covey-cache';
import { hostFleet, rotateCredentials, tcpTransport } from 'covey-cache/node';
import { expect, onTestFinished, test } from 'vitest';
import { lasting } from '../../support/loopback.js';
import { scratchFolder } from '../../support/scratch.js';
import { bytes, handClock, reaches, serve, until, watch } from '../../support/transport-rig.js';

const open = async (options) => watch(await tcpTransport(options));
const secretsOf = (text) => ({ secret: text[0], secondSecret: text[1] });

test.each([
  ['a', 'ab'],
  ['b', 'ab'],
  ['ab', 'a'],
  ['ab', 'b'],
  ['ab', 'ba'],
  ['ab', 'cb'],
])('a node with the secrets %s reaches one with %s, and loses no frame', async (diallers, acceptors) => {
  const [dialler, acceptor] = [await open(secretsOf(diallers)), await open(secretsOf(acceptors))];
  dialler.send(acceptor.id, bytes('once'));
  await until(() => expect(acceptor.heard).toEqual([`${dialler.id} once`]));
  expect(dialler.problems).toEqual([]);
});

test('nodes with no secret in common try both, once, and say so', async () => {
  const [dialler, acceptor] = [await open(secretsOf('ab')), await open(secretsOf('cd'))];
  dialler.send(acceptor.id, bytes('private'));
  await until(() => expect(dialler.problems).toEqual([expect.stringMatching(/^FORBIDDEN.*same secret/)]));
  expect([acceptor.heard, acceptor.stats().rejected]).toEqual([[], 2]);
});

test('a fleet changes its secret under load, with no failed call and no refusal', async () => {
  const transports = await Promise.all([1, 2, 3].map(() => open({ secret: 'a' })));
  const peers = transports.map(({ id }) => id);
  const caches = transports.map((transport) => lasting(createCache({ transport, peers })));
  let version = 0;
  for (const step of ['ab', 'ba', 'b']) {
    for (const transport of transports) {
      const writes = caches.map((cache, index) => cache.set(`key-${index}`, version + 1));
      await new Promise(setImmediate);
      rotateCredentials(transport, secretsOf(step));
      await Promise.all(writes);
      version++;
      const seen = await Promise.all(caches.map((cache) => cache.getMany(['key-0', 'key-1', 'key-2'])));
      expect(seen.flat()).toEqual(Array(9).fill(version));
    }
  }
  expect(transports.map((transport) => transport.stats().rejected)).toEqual([0, 0, 0]);
});

test('frames sent before and after a rotation all arrive, also if it comes during a dial', async () => {
  const [a, b] = [await open({ secret: 'a' }), await open(secretsOf('ab'))];
  for (const round of [1, 2]) {
    a.send(b.id, bytes('before'));
    rotateCredentials(a, { secret: 'b' });
    a.send(b.id, bytes('after'));
    await until(() => expect(b.heard).toHaveLength(2 * round));
  }
  expect(a.problems).toEqual([]);
});

test('the holder of a withdrawn secret is shut out, even if it keeps its connection half open', async () => {
  const clock = handClock();
  const placeholder = await tcpTransport();
  const port = Number(placeholder.id.split(':')[1]);
  await placeholder.close();
  // This proxy does not pass on the end of the node's half of a connection.
  const proxy = await serve((near) => {
    const far = connect({ host: '127.0.0.1', port, allowHalfOpen: true });
    onTestFinished(() => void far.destroy());
    far.on('error', () => near.destroy());
    near.pipe(far).pipe(near, { end: false });
  });
  const [node, former] = [await open({ secret: 'a', port, advertise: proxy.id, clock }), await open({ secret: 'a' })];
  await reaches(former, node, 'before');
  rotateCredentials(node, { secret: 'b' });
  clock.advance(1000);
  await until(() => {
    former.send(node.id, bytes('after'));
    expect(former.problems.at(-1)).toMatch(/^FORBIDDEN.*same secret/);
  });
  expect(node.heard).not.toContain(`${former.id} after`);
});

test.each([
  [{ secret: undefined }, /needs secret or tls/],
  [{ secondSecret: 'b' }, /needs secret or tls/],
  [{ secret: '' }, /secret must be a string/],
  [{ secret: 'b', secondSecret: '' }, /secondSecret must be a string/],
  [{ secret: 'b', tls: {} }, /opened without it/],
  [{ secrets: ['b'] }, /no option "secrets"/],
])('the rotation %o is refused, and the secret stays', async (credentials, message) => {
  const [a, b] = [await open({ secret: 'a' }), await open({ secret: 'a' })];
  expect(() => rotateCredentials(a, credentials)).toThrow(message);
  await reaches(a, b, 'as before');
});

test('a second secret needs a first, and only TCP has secrets to rotate', async () => {
  await expect(tcpTransport({ secondSecret: 'b' })).rejects.toThrow(/^INVALID_ARGUMENT: secret must be/);
  const { transport } = await hostFleet('shop', { folder: scratchFolder() });
  expect(() => rotateCredentials(lasting(transport), { secret: 'a' })).toThrow(/one that tcpTransport\(\) has opened/);
});
