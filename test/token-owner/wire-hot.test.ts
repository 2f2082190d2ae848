import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decode, encode } from '../../src/core/encoding/fields.js';
import { messageCodec } from '../../src/link/messages.js';
import { codec, TABLE } from '../../src/token-owner/wire.js';
import { HOT_MESSAGES } from '../../src/token-owner/wire-hot.js';

const fromTable = messageCodec(TABLE);
const maybe = (value) => fc.option(value, { nil: undefined });
const [uint, float, bool] = [fc.maxSafeNat(), fc.double({ noNaN: true }), fc.boolean()];
const text = fc.oneof(fc.string({ maxLength: 200, size: 'max' }), fc.string({ unit: 'binary' }));
const copy = fc.record({
  value: maybe(fc.uint8Array({ maxLength: 300, size: 'max' })),
  version: maybe(text),
  expiresAt: float,
  tags: maybe(fc.array(text)),
  idleMs: float,
  uses: uint,
  forwarded: bool,
  aheadMs: maybe(float),
});
const FIELDS = {
  status: maybe(fc.record({ uptimeMs: float, room: float, idleMs: float, weight: float })),
  ...{
    id: uint,
    ask: uint,
    uses: uint,
    fenceEpoch: uint,
    key: text,
    version: maybe(text),
    tags: maybe(fc.array(text)),
  },
  ...{ canLoad: bool, master: bool, wantsCopy: bool, hasCopy: bool, narrowly: maybe(bool), takesMaster: maybe(bool) },
  ...{ removes: maybe(bool), removed: maybe(bool), loadFailed: maybe(bool) },
};

test.each(Object.keys(HOT_MESSAGES))('%s is written and read exactly as the table says', (type) => {
  const fields = { ...FIELDS, copy: ['read-granted', 'loaded-copy'].includes(type) ? copy : maybe(copy) };
  const shape = Object.fromEntries(Object.keys(TABLE[type]).map((name) => [name, fields[name]]));
  const agree = (message) => {
    const bytes = encode(fromTable, message);
    expect(encode(codec, message)).toEqual(bytes);
    expect(decode(codec, bytes)).toEqual(decode(fromTable, bytes));
  };
  fc.assert(fc.property(fc.record({ type: fc.constant(type), ...shape }), agree), { seed: 1, numRuns: 50 });
});
