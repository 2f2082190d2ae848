import { checkFunction, checkOptions } from '../core/arguments.js';
import { MAX_STORE_KEY_LENGTH } from '../core/blobs.js';
import { collectBytes, equalBytes } from '../core/bytes.js';
import { hasCode, show } from '../core/errors.js';
import { scramble } from '../core/hash.js';
import type { ByteRange, Store } from '../core/storage.js';
import { readBytes, surveyOf } from '../core/stores.js';

/** More than a store is likely to handle in one piece, and not a round number. */
const LARGE_BYTES = 1_200_007;

export interface StoreConformanceOptions<Tested extends Store = Store> {
  /** Damages what the store keeps for `key`, behind its back. With this, the cases about damage are included. */
  damage?(store: Tested, key: string): void | Promise<void>;
}

/**
 * The rules of `Store`, as cases to hand to any test runner. Each case calls `open` for an empty store, and disposes of
 * it afterwards if it is disposable. `run` rejects if the store breaks the rule.
 */
export function storeConformance<Tested extends Store>(
  open: () => Tested | Promise<Tested>,
  options: StoreConformanceOptions<Tested> = {},
): { name: string; run(): Promise<void> }[] {
  checkFunction('open', open);
  checkOptions('storeConformance', options, ['damage']);
  const rules: Record<string, (store: Tested) => Promise<void>> = { ...RULES };
  if (options.damage !== undefined) {
    const damage = checkFunction('damage', options.damage);
    rules['a damaged blob is listed or reported, is never served, and is mended by a write'] = (store) =>
      damageRule(store, async (key) => damage(store, key));
  }
  return Object.entries(rules).map(([name, rule]) => ({
    name,
    async run() {
      const store: Tested & Partial<AsyncDisposable> = await open();
      try {
        await rule(store);
      } finally {
        await store[Symbol.asyncDispose]?.();
      }
    },
  }));
}

const RULES: Record<string, (store: Store) => Promise<void>> = {
  async 'a blob reads back as it was written'(store) {
    await expectBlob(store, 'k', undefined);
    for (const size of [100, LARGE_BYTES, 1, 0]) {
      await store.write('k', sample(size));
      await expectBlob(store, 'k', sample(size));
    }
  },

  async 'content may come in pieces, from one reused buffer'(store) {
    await store.write('async', piecesOf(sample(LARGE_BYTES), 50_001));
    await expectBlob(store, 'async', sample(LARGE_BYTES));
    await store.write('sync', [sample(9).subarray(0, 4), new Uint8Array(0), sample(9).subarray(4)]);
    await expectBlob(store, 'sync', sample(9));
  },

  async 'a blob shares no memory with its writer or readers'(store) {
    const content = sample(100);
    await store.write('k', content);
    content.fill(0);
    for await (const chunk of (await store.read('k'))?.body ?? []) chunk.fill(0);
    await expectBlob(store, 'k', sample(100));
  },

  async 'a range excludes its end, stops with the blob, and comes with the whole size'(store) {
    const content = sample(LARGE_BYTES);
    await store.write('k', content);
    const ranges: ByteRange[] = [{ start: 5 }, { end: 5 }, { start: 7, end: 7 }, { start: 65_535, end: 1_048_577 }];
    ranges.push({ start: LARGE_BYTES - 1, end: LARGE_BYTES + 9 }, { start: LARGE_BYTES }, { start: LARGE_BYTES + 9 });
    for (const range of ranges) await expectBlob(store, 'k', content, range);
  },

  async 'any text is a key of its own'(store) {
    const keys = ['a', 'A', 'a/b', 'a/', '/a', 'a\\b', '.', '..', ' ', 'a\n', 'a\0', '%61', '*', '__proto__', 'nul'];
    keys.push(
      '\u00e9',
      'e\u0301',
      '🐦',
      '\ud83d',
      '\ud83e',
      ...['x', 'y'].map((end) => end.padStart(MAX_STORE_KEY_LENGTH, 'k')),
    );
    for (const [i, key] of keys.entries()) await store.write(key, sample(i));
    for (const [i, key] of keys.entries()) await expectBlob(store, key, sample(i));
    await expectListing(
      store,
      '',
      keys.map((key, size) => ({ key, size })),
    );
  },

  async 'a deleted blob is gone, and deleting it again succeeds'(store) {
    await store.write('k', sample(1));
    await store.write('k2', sample(2));
    await store.delete('k');
    await store.delete('k');
    await expectBlob(store, 'k', undefined);
    await expectListing(store, '', [{ key: 'k2', size: 2 }]);
  },

  async 'a listing holds each key with the prefix once, with its current size'(store) {
    const long = 'a/'.repeat(40);
    const blobs = ['a', 'a/1', 'a/2/3', 'ab', 'b/a', 'a%', 'a*', `${long}x`, `${long}y`].map((key, size) => ({
      key,
      size,
    }));
    await store.write('a/1', sample(99));
    for (const { key, size } of blobs) await store.write(key, sample(size));
    for (const prefix of ['', 'a', 'a/', 'a/1', 'a%', 'a*', 'A', 'c', `${long}x`]) {
      await expectListing(
        store,
        prefix,
        blobs.filter(({ key }) => key.startsWith(prefix)),
      );
    }
  },

  async 'a write shows nothing until it is complete'(store) {
    await store.write('k', sample(10));
    async function* content(): AsyncGenerator<Uint8Array> {
      yield sample(LARGE_BYTES);
      await expectBlob(store, 'k', sample(10));
      await expectListing(store, '', [{ key: 'k', size: 10 }]);
    }
    await store.write('k', content());
    await expectBlob(store, 'k', sample(LARGE_BYTES));
  },

  async 'content that throws fails the write with its error, and changes nothing'(store) {
    const error = new Error('the source broke');
    async function* content(): AsyncGenerator<Uint8Array> {
      yield sample(LARGE_BYTES);
      throw error;
    }
    await store.write('old', sample(10));
    for (const key of ['old', 'new']) await expectRejection(store.write(key, content()), error);
    await expectBlob(store, 'old', sample(10));
    await expectListing(store, '', [{ key: 'old', size: 10 }]);
  },

  async 'an aborted call rejects with the reason, and changes nothing'(store) {
    const controller = new AbortController();
    const reason = new Error('given up');
    const options = { signal: controller.signal };
    async function* content(): AsyncGenerator<Uint8Array> {
      yield sample(5);
      controller.abort(reason);
      yield sample(5);
    }
    await store.write('k', sample(3));
    await expectRejection(store.write('k', content(), options), reason);
    await expectRejection(store.write('k', sample(4), options), reason);
    await expectRejection(store.read('k', options), reason);
    await expectBlob(store, 'k', sample(3));
  },

  async 'a body is the blob as it was when the read began'(store) {
    await store.write('k', sample(LARGE_BYTES));
    const [replaced, deleted] = [await store.read('k'), await store.read('k')];
    await store.write('k', sample(LARGE_BYTES + 1));
    await expectBody('the body of a replaced blob', replaced?.body, sample(LARGE_BYTES));
    await store.delete('k');
    await expectBody('the body of a deleted blob', deleted?.body, sample(LARGE_BYTES));
  },

  async 'a body may be given up, begun or not'(store) {
    await store.write('k', sample(LARGE_BYTES));
    await (await store.read('k'))?.body[Symbol.asyncIterator]().return?.();
    for await (const _ of (await store.read('k'))?.body ?? []) break;
    await store.write('k', sample(1));
    await expectBlob(store, 'k', sample(1));
  },

  async 'of writes that race, one wins whole'(store) {
    const sizes = [300_001, 300_002, 300_003, 300_004];
    await Promise.all(sizes.map((size) => store.write('k', piecesOf(sample(size), 70_000))));
    const listed = await listingOf(store, '');
    const size = sizes.find((candidate) => candidate === listed[0]?.size);
    if (size === undefined) throw new Error(`No write had the listed size of ${listed[0]?.size} bytes.`);
    await expectBlob(store, 'k', sample(size));
  },
};

async function damageRule(store: Store, damage: (key: string) => Promise<void>): Promise<void> {
  for (const key of ['a/hurt', 'a/sound']) await store.write(key, sample(100));
  await damage('a/hurt');
  const { keys, damaged } = await surveyOf(store, 'a/');
  if (!keys.includes('a/sound')) throw new Error('list("a/") lacks "a/sound" once another blob is damaged.');
  const mentions = [...keys, ...damaged].filter((key) => key !== 'a/sound');
  if (mentions.length !== 1 || (mentions[0] ?? 'a/hurt') !== 'a/hurt') {
    throw new Error('list("a/") should have yielded the damaged blob, or reported it to onDamaged, exactly once.');
  }
  const outcome: unknown = await readBytes(store, 'a/hurt').catch((error: unknown) => error);
  if (!hasCode(outcome, 'CORRUPT')) throw new Error('Reading a damaged blob should have failed with CORRUPT.');
  await expectBlob(store, 'a/sound', sample(100));
  await store.write('a/hurt', sample(7));
  await expectBlob(store, 'a/hurt', sample(7));
  await expectListing(store, 'a/h', [{ key: 'a/hurt', size: 7 }]);
}

/** Bytes that differ with the size and the position, so that a mix or a shift shows. */
function sample(size: number): Uint8Array {
  const bytes = new Uint8Array(size);
  for (let i = 0; i < size; i++) bytes[i] = scramble(i + size * 31);
  return bytes;
}

async function* piecesOf(content: Uint8Array, pieceBytes: number): AsyncGenerator<Uint8Array> {
  const reused = new Uint8Array(pieceBytes);
  for (let offset = 0; offset < content.length; offset += pieceBytes) {
    const piece = content.subarray(offset, offset + pieceBytes);
    reused.set(piece);
    yield reused.subarray(0, piece.length);
  }
}

async function expectBlob(
  store: Store,
  key: string,
  whole: Uint8Array | undefined,
  range: ByteRange = {},
): Promise<void> {
  const call = `read(${show(key)}, ${JSON.stringify(range)})`;
  const blob = await store.read(key, range);
  if (blob?.size !== whole?.length) throw new Error(`${call} gave the size ${blob?.size}, not ${whole?.length}.`);
  if (whole) await expectBody(call, blob?.body, whole.subarray(range.start, range.end));
}

async function expectBody(
  what: string,
  body: AsyncIterable<Uint8Array> | undefined,
  expected: Uint8Array,
): Promise<void> {
  const actual = await collectBytes(body ?? []);
  if (equalBytes(actual, expected)) return;
  throw new Error(`${what} gave ${actual.length} bytes that are not the ${expected.length} that were written.`);
}

async function listingOf(store: Store, prefix: string): Promise<{ key: string; size: number }[]> {
  const listed = [];
  let reports = 0;
  for await (const blob of store.list(prefix, { onDamaged: () => void reports++ })) listed.push(blob);
  if (reports > 0) throw new Error(`list(${show(prefix)}) gave ${reports} reports of damage, but nothing is damaged.`);
  return listed;
}

async function expectListing(store: Store, prefix: string, expected: { key: string; size: number }[]): Promise<void> {
  const actual = await listingOf(store, prefix);
  const missing = expected.find(({ key, size }) => !actual.some((blob) => blob.key === key && blob.size === size));
  if (missing) throw new Error(`list(${show(prefix)}) lacks ${show(missing.key)} with the size ${missing.size}.`);
  if (actual.length !== expected.length) {
    throw new Error(`list(${show(prefix)}) gave ${actual.length} blobs, not ${expected.length}.`);
  }
}

async function expectRejection(call: Promise<unknown>, expected: Error): Promise<void> {
  try {
    await call;
  } catch (cause) {
    if (cause === expected) return;
    throw new Error(`A call rejected with something other than the error "${expected.message}".`, { cause });
  }
  throw new Error(`A call succeeded that should have rejected with the error "${expected.message}".`);
}
