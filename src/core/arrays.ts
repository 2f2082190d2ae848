const MIN_GROWTH = 32;

/**
 * The length that a large array grows to: an eighth more, but not far past what it is `expected` to need. An array that is left
 * to grow by itself may stay a third empty.
 */
export function grownLength(length: number, expected = Number.POSITIVE_INFINITY): number {
  const usual = length + (length >> 3);
  return (length <= expected ? Math.min(usual, Math.floor(expected)) : usual) + MIN_GROWTH;
}

/** A copy with empty places at the end. */
export function grown<T>(items: readonly (T | undefined)[], length = grownLength(items.length)): (T | undefined)[] {
  return items.concat(new Array(length - items.length));
}
