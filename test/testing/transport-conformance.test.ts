import { expect, test } from 'vitest';
import { seededRandom } from '../../src/core/hash.js';
import { transportConformance } from '../../src/testing/transport-conformance.js';
import { handClock } from '../support/transport-rig.js';

const later = (post) => (from, to, frame) => queueMicrotask(() => post(from, to, frame));

/** The messages with which the suite fails a network whose `send` is `carry`. It runs in virtual time. */
async function failures(carry, change = (transport, _receivers) => transport) {
  const clock = handClock();
  const connect = (ids) => {
    const receivers = new Map();
    const send = carry((from, to, frame) => receivers.get(to)?.(from, frame), ids);
    const transportOf = (id) => ({
      id,
      maxFrameBytes: 4096,
      send: (to, frame) => send(id, to, frame),
      listen(receiver) {
        receivers.set(id, receiver);
        return () => receivers.get(id) === receiver && receivers.delete(id);
      },
    });
    return { transports: ids.map((id) => change(transportOf(id), receivers)) };
  };
  const messages: string[] = [];
  const setTimer = (ms, callback) => {
    setImmediate(() => clock.advance(ms));
    return clock.setTimer(ms, callback);
  };
  for (const { run } of transportConformance(connect, { clock: { ...clock, setTimer } })) {
    await run().catch((error) => messages.push(error.message));
  }
  return messages.join('\n');
}

test('transports that deliver at once, or later, pass', async () => {
  expect(await failures((post) => post)).toBe('');
  expect(await failures(later)).toBe('');
});

test('a transport that loses, repeats and reorders passes (seed 7)', async () => {
  const random = seededRandom(7);
  const unruly = (post) => (from, to, frame) => {
    while (random() < 0.7) (random() < 0.5 ? setImmediate : queueMicrotask)(() => post(from, to, frame));
  };
  expect(await failures(unruly)).toBe('');
});

const shared = new Uint8Array(4096);

test.each([
  ['delivers nothing', /never arrived/, () => () => {}],
  ['works one way only', /never arrived/, (post) => (f, t, x) => f < t && post(f, t, x)],
  ['drops large frames', /never arrived/, (post) => (f, t, x) => x.length < 4096 && post(f, t, x)],
  ['misnames the sender', /said to be from/, (post) => (_, t, x) => post(t, t, x)],
  ['delivers to everyone', /was delivered to/, (post, ids) => (f, _, x) => ids.map((id) => post(f, id, x))],
  ['goes through text', /match no frame/, (post) => (f, t, x) => post(f, t, Buffer.from(`${Buffer.from(x)}`))],
  ['sends the whole buffer', /match no frame/, (post) => (f, t, x) => post(f, t, new Uint8Array(x.buffer))],
  ['splits frames', /match no frame/, (post) => (f, t, x) => post(f, t, x.subarray(0, 400))],
  ['delivers an ArrayBuffer', /must be a Uint8Array/, (post) => (f, t, x) => post(f, t, x.slice().buffer)],
  ['folds the case of ids', /was delivered to/, (post) => (f, t, x) => post(f, t.toLowerCase(), x)],
  [
    'reuses its buffer',
    /overwritten/,
    (post) => (f, t, x) => {
      shared.set(x);
      post(f, t, shared.subarray(0, x.length));
    },
  ],
  [
    'throws at an absent node',
    /no route/,
    (post, ids) => (f, t, x) => {
      if (!ids.includes(t)) throw new Error('no route');
      post(f, t, x);
    },
  ],
])('a transport that %s fails', async (_, message, carry) => {
  expect(await failures(carry)).toMatch(message);
});

test.each([
  ['ignores cancel', /cancelled receiver/, (t) => ({ ...t, listen: (r) => t.listen(r) && (() => {}) })],
  ['returns no cancel', /must return a function/, (t) => ({ ...t, listen: (r) => void t.listen(r) })],
  ['cancels too much', /never arrived/, (t, all) => ({ ...t, listen: (r) => t.listen(r) && (() => all.delete(t.id)) })],
  ['has tiny frames', /at least 512/, (t) => ({ ...t, maxFrameBytes: 100 })],
  ['shares its id', /Two transports/, (t) => ({ ...t, id: 'same' })],
])('a transport that %s fails', async (_, message, change) => {
  expect(await failures(later, change)).toMatch(message);
});
