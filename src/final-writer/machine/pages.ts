import { PAGE_FILES } from '../limits.js';

/** Cuts `items` into what fits in a message. There is always a last page, if only an empty one. */
export function* pagesOf<T>(items: readonly T[]): Generator<{ page: T[]; last: boolean }> {
  for (let start = 0; start === 0 || start < items.length; start += PAGE_FILES) {
    yield { page: items.slice(start, start + PAGE_FILES), last: start + PAGE_FILES >= items.length };
  }
}

/** As `pagesOf`, for messages that are not sent at all if there is nothing to say. */
export function* filledPagesOf<T>(items: readonly T[]): Generator<T[]> {
  if (items.length > 0) for (const { page } of pagesOf(items)) yield page;
}
