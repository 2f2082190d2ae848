/** Maps `items` in order, `size` at a time, so that a long list never has a promise for each item at once. */
export async function inBatches<T, R>(items: readonly T[], size: number, act: (item: T) => Promise<R>): Promise<R[]> {
  const results: R[] = [];
  for (let first = 0; first < items.length; first += size) {
    results.push(...(await Promise.all(items.slice(first, first + size).map(act))));
  }
  return results;
}
