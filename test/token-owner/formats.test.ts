import { readFileSync } from 'node:fs';
import { createCache } from 'covey-cache';
import { Simulation } from 'covey-cache/testing';
import { expect, test } from 'vitest';
import { data } from '../../src/core/encoding/data.js';
import { decode, encode } from '../../src/core/encoding/fields.js';
import { decodeFrame, encodeFrame } from '../../src/link/frame.js';
import { codec } from '../../src/token-owner/wire.js';

const { frames, messages, value } = JSON.parse(readFileSync(new URL('fixtures/wire-1.json', import.meta.url), 'utf8'));
const bytesOf = (hex) => Uint8Array.from(Buffer.from(hex, 'hex'));
const plain = (decoded) =>
  JSON.parse(
    JSON.stringify(decoded, (_, item) => {
      if (item instanceof Uint8Array) return Buffer.from(item).toString('hex');
      return item === Infinity ? 'Infinity' : item;
    }),
  );

test('recorded frames of version 1 are read as they were written', () => {
  expect(frames.map(({ hex }) => plain(decodeFrame(bytesOf(hex))))).toEqual(frames.map(({ frame }) => frame));
  expect(new Set(frames.map(({ frame }) => frame.type))).toEqual(new Set(['hello', 'challenge', 'data', 'goodbye']));
});

test('a recorded message of each type is read as it was written, and written so that version 1 can read it', () => {
  for (const { hex, message } of messages) {
    const decoded = decode(codec, bytesOf(hex));
    expect(plain(decoded)).toEqual(message);
    expect(plain(decode(codec, encode(codec, decoded)))).toEqual(message);
  }
  expect(messages.length).toBe(34);
});

test('a recorded value keeps its types', () => {
  expect(decode(data, bytesOf(value))).toStrictEqual({
    list: [undefined, null, false, true, 7, -0.5, 'é', '\ud800', -(2n ** 70n)],
    more: new Map([[new Date(5), new Set([Uint8Array.of(1), Buffer.from('x')])]]),
  });
});

test('a message that only a later release knows is skipped and counted, and the session goes on', async () => {
  const simulation = new Simulation();
  const [a, b] = [simulation.start('a'), simulation.start('b')];
  const { transport } = a.options;
  const send = (to, bytes) => {
    const frame = decodeFrame(bytes);
    const segment = frame.segment && {
      ...frame.segment,
      messages: [Uint8Array.of(120, 1, 9), ...frame.segment.messages],
    };
    transport.send(to, encodeFrame({ ...frame, segment }));
  };
  const later = createCache({ ...a.options, peers: ['a', 'b'], transport: { ...transport, send } });
  const present = createCache({ ...b.options, peers: ['a', 'b'] });
  const reasons = new Set();
  present.on('dropped', ({ reason }) => reasons.add(reason));
  expect(await simulation.until(later.set('k', 1).then(() => present.get('k')))).toBe(1);
  expect(reasons).toEqual(new Set(['unknown-message']));
});
