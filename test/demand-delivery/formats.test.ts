// The fixtures are what each format wrote. They never change: a new format gets new ones.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { concatBytes, toHex } from '../../src/core/bytes.js';
import { decode, encode } from '../../src/core/encoding/fields.js';
import { PIECE_BYTES } from '../../src/demand-delivery/limits.js';
import { digestOf } from '../../src/demand-delivery/machine/digests.js';
import { codec } from '../../src/demand-delivery/messages.js';
import { block, FileStreamReader, offerBlock } from '../../src/demand-delivery/node/edge/file-stream.js';
import { memoryStore } from '../../src/runtime/memory-store.js';
import { Mirror } from './mirror.js';

const fixture = (name) => JSON.parse(readFileSync(new URL(`fixtures/${name}.json`, import.meta.url), 'utf8'));
const fromHex = (hex) => new Uint8Array(Buffer.from(hex, 'hex'));
const plain = (value) =>
  JSON.parse(JSON.stringify(value, (_, item) => (item instanceof Uint8Array ? toHex(item) : item)));

async function storeFrom(blobs) {
  const store = memoryStore();
  for (const [key, hex] of Object.entries(blobs)) await store.write(key, fromHex(hex));
  return store;
}

test.each([...fixture('wire-1').messages, ...fixture('wire-2').messages])(
  'the message $message.type reads and writes as recorded',
  ({ hex, message }) => {
    const decoded = decode(codec, fromHex(hex));
    expect([plain(decoded), toHex(encode(codec, decoded))]).toEqual([message, hex]);
  },
);

test('a transfer reads and writes as recorded, and a garbled block is refused', async () => {
  const data = new TextEncoder().encode('content');
  const info = { path: '/pub/a', kind: 'file', size: 7, modifiedAt: 5, version: 'v1' };
  const readerOf = (...chunks) => new FileStreamReader(async () => ({ value: chunks.shift() }));
  const recorded = fromHex(fixture('wire-1').transfer);
  expect(concatBytes([...offerBlock(info, digestOf(data)), ...block(data)])).toEqual(recorded);
  const reader = readerOf(recorded);
  expect([await reader.offer(), await reader.piece(7)]).toEqual([
    { info, digests: new Uint8Array(digestOf(data)) },
    data,
  ]);

  const garbled = readerOf(...block(new Uint8Array(7), digestOf(data)));
  await expect(garbled.checkedBlock(PIECE_BYTES)).rejects.toThrow(/do not match/);
  await expect(readerOf(...block(data)).piece(8)).rejects.toThrow(/a block of 7 bytes/);
});

test('an edge and a directory server open the stores of format 1', async () => {
  const mirror = new Mirror({ pieceBytes: PIECE_BYTES });
  mirror.origin.reachable = false;
  mirror.edge('a', { store: await storeFrom(fixture('store-1')) });
  expect([await mirror.names('a'), await mirror.text('a', '/pub/d/é')]).toEqual([['a', 'd', 'later'], 'kept']);
  mirror.directory('dir', { store: await storeFrom(fixture('store-1')) });
  mirror.edge('b');
  expect(await mirror.names('b')).toEqual(['a', 'd', 'later']);
});

test('records of an unknown format are reported and replaced', async () => {
  const later = Object.entries(fixture('store-1')).map(([key, hex]) => [key, `09${hex.slice(2)}`]);
  const mirror = new Mirror({ files: { '/d/é': 'fresh' }, pieceBytes: PIECE_BYTES });
  mirror.directory();
  mirror.edge('a', { store: await storeFrom(Object.fromEntries(later)) });
  expect(await mirror.text('a', '/pub/d/é')).toBe('fresh');
  expect(mirror.warnings).toEqual(Array(2).fill(expect.stringContaining('has the format 9')));
});
