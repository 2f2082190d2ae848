import { checkCallOptions, checkFunction, checkInteger, checkText, invalid } from './arguments.js';
import type { ByteRange, Store, StoreListOptions } from './storage.js';

export const MAX_STORE_KEY_LENGTH = 8192;

/** The options of `read`, on a store or an origin. */
export const READ_OPTIONS = ['signal', 'start', 'end'];

export function checkStoreKey(key: unknown): string {
  return checkText('key', key, MAX_STORE_KEY_LENGTH);
}

export function checkPrefix(prefix: unknown): string {
  if (typeof prefix === 'string') return prefix;
  throw invalid('prefix', 'a string (empty for all keys)', prefix);
}

export function checkListOptions(options: StoreListOptions | undefined): void {
  checkCallOptions('list', options, ['signal', 'onDamaged']);
  if (options?.onDamaged !== undefined) checkFunction('onDamaged', options.onDamaged);
}

/** Checks a range before the size is known. An absent end becomes infinite. */
export function checkRange(range: ByteRange | undefined): Required<ByteRange> {
  const start = range?.start === undefined ? 0 : checkInteger('start', range.start, 0);
  const open = range?.end === undefined || range.end === Number.POSITIVE_INFINITY;
  return { start, end: open ? Number.POSITIVE_INFINITY : checkInteger('end', range.end, start) };
}

/** The part of a range that lies within `size` bytes. */
export function clampRange({ start, end }: Required<ByteRange>, size: number): Required<ByteRange> {
  return { start: Math.min(start, size), end: Math.min(end, size) };
}

/** What `Store.write` was given, as a stream of checked chunks that stops once `signal` aborts. */
export async function* chunksOf(
  content: Parameters<Store['write']>[1],
  signal: AbortSignal | undefined,
): AsyncGenerator<Uint8Array> {
  signal?.throwIfAborted();
  const iterable =
    typeof content === 'object' && content !== null && (Symbol.iterator in content || Symbol.asyncIterator in content);
  if (!iterable) throw invalid('content', 'a Uint8Array or a stream of them', content);
  for await (const chunk of content instanceof Uint8Array ? [content] : content) {
    signal?.throwIfAborted();
    if (!(chunk instanceof Uint8Array)) throw invalid('each chunk of content', 'a Uint8Array', chunk);
    yield chunk;
  }
  signal?.throwIfAborted();
}
