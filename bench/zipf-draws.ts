const EXPONENT = 0.99;

/** Returns a function that draws a rank below `keys`, by Zipf's law. */
export function zipfDraws(keys: number, random: () => number): () => number {
  let total = 0;
  const cumulative = new Float64Array(keys);
  for (let rank = 0; rank < keys; rank++) {
    total += (rank + 1) ** -EXPONENT;
    cumulative[rank] = total;
  }
  return () => {
    const drawn = random() * total;
    let low = 0;
    for (let high = keys - 1; low < high; ) {
      const middle = (low + high) >> 1;
      if ((cumulative[middle] as number) < drawn) low = middle + 1;
      else high = middle;
    }
    return low;
  };
}
