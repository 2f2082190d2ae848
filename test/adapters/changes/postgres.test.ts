import { postgresChanges, postgresMembership } from 'covey-cache/postgres';
import pg from 'pg';
import { expect, test } from 'vitest';
import { Batch } from '../../../src/adapters/changes/postgres/batch.js';
import { decodeStreamMessage } from '../../../src/adapters/changes/postgres/pgoutput.js';
import { widenXid } from '../../../src/adapters/changes/postgres/visibility.js';

// Nothing here connects.
const connection = 'postgres://app:secret@127.0.0.1/shop';
const byId = (row) => ({ keys: [row.id] });

test('a 32-bit transaction id is widened to the nearest 64-bit one, on both sides of a wrap', () => {
  const wrap = 5n << 32n;
  for (const recent of [wrap - 10n, wrap + 10n, wrap + 2n ** 31n]) {
    for (const distance of [-(2n ** 30n), -20n, 0n, 20n, 2n ** 30n]) {
      expect(widenXid(Number(BigInt.asUintN(32, recent + distance)), recent)).toBe(recent + distance);
    }
  }
});

test('a batch that grows too large lets go of its keys, and clears', () => {
  const batch = new Batch();
  for (let id = 0; id < 20_000; id++) batch.add([{ keys: [`${id}`] }]);
  expect(batch.invalidations).toHaveLength(20_000);
  batch.add([{ tags: ['one more'] }, { keys: ['and another'] }]);
  expect(batch.invalidations).toEqual([{}]);
});

test('a message that is unknown or cut short is an error, never skipped', () => {
  const data = (text) => Buffer.concat([Buffer.from('w'), Buffer.alloc(24), Buffer.from(text)]);
  expect(() => decodeStreamMessage(data('S'))).toThrow(/CORRUPT.*unknown message S/);
  expect(() => decodeStreamMessage(data('B123'))).toThrow(/cut short/);
  expect(() => decodeStreamMessage(data('I\0\0\0\x01N\0\x01t\0\0\0\x09abc')).read()).toThrow(/cut short/);
});

test("a feed's id depends on its tables and mappings, and not on their order or the connection", () => {
  const idOf = (tables, other) => postgresChanges({ connection, tables, ...other }).id;
  expect(idOf({ a: byId, b: byId })).toBe(idOf({ b: byId, a: byId }, { connection: { host: '127.0.0.1' } }));
  expect(new Set([{ a: byId }, { b: byId }, { a: (row) => ({ tags: [row.id] }) }].map((each) => idOf(each))).size).toBe(
    3,
  );
});

test.each([
  [{ tables: {} }, /tables must be an object with a function/],
  [{ tables: { users: 'id' } }, /tables\.users must be a function/],
  [{ tables: { '.users': byId } }, /each part of the table "\.users" must be a string that is not empty/],
  [{ tables: { ['é'.repeat(32)]: byId } }, /at most 63 bytes/],
  [{ publication: 'a\0b' }, /without NUL/],
  [{ connection: undefined }, /connection must be a connection string/],
  [{ connection: new pg.Pool() }, /cannot be a pool/],
  [{ connection: new URL(connection) }, /cannot be a URL object/],
  [{ slot: 'mine' }, /no option "slot"/],
])('bad options are refused by name: %#', (options, message) => {
  expect(() => postgresChanges({ connection, tables: { users: byId }, ...options })).toThrow(message);
});

test('so are those of the membership engine', () => {
  expect(() => postgresMembership({ connection, table: '' })).toThrow(/table must be a string/);
  expect(() => postgresMembership({ connection, timeoutMs: 0 })).toThrow(/timeoutMs must be a whole number/);
  expect(() => postgresMembership(connection)).toThrow(/must be an object/);
  expect(() => postgresMembership(connection)).not.toThrow(/secret/);
});
