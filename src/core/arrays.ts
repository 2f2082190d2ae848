/** The length that a large array grows to. One that is left to grow by itself may stay a third empty, where this leaves a ninth. */
export function grownLength(length: number): number {
  return length + (length >> 3) + 32;
}

/** A copy with empty places at the end. */
export function grown<T>(items: readonly (T | undefined)[]): (T | undefined)[] {
  return items.concat(new Array(grownLength(items.length) - items.length));
}
