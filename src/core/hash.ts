/** Spreads every bit of a 32-bit number over all the others. */
export function scramble(value: number): number {
  let x = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  x = Math.imul(x ^ (x >>> 13), 0xc2b2ae35);
  return x ^ (x >>> 16);
}

/** A quick 32-bit hash that is the same on every node and in every release. It does not resist an adversary. */
export function hashText(text: string): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193);
  return scramble(hash);
}

/** A reproducible source of numbers in [0, 1). */
export function seededRandom(seed: number): () => number {
  // Two counters with different strides, so that the streams of two seeds are not shifts of each other.
  let first = scramble(seed + 1);
  let second = scramble(first ^ 0x5bd1e995);
  return () => {
    first = (first + 0x9e3779b9) | 0;
    second = (second + 0x7f4a7c15) | 0;
    return (scramble(first ^ scramble(second)) >>> 0) / 2 ** 32;
  };
}
