/** Calls as flat triples of key, version and time: the start of a read, or the end of a write. */
export type Calls = readonly number[];

/** `process.hrtime` is one clock for all the processes of a machine. `performance.now` is cheaper, and runs with it. */
const OFFSET_MS = Math.min(
  ...Array.from({ length: 100 }, () => {
    const now = performance.now();
    return Number(process.hrtime.bigint()) / 1e6 - now;
  }),
);
const clock = performance;

export const machineTime = (): number => clock.now() + OFFSET_MS;

function each(logs: readonly Calls[], visit: (key: number, version: number, time: number) => void): void {
  for (const log of logs) {
    for (let i = 0; i < log.length; i += 3) visit(log[i] as number, log[i + 1] as number, log[i + 2] as number);
  }
}

/** A read is stale if a write of a later version had ended before it began. One judge sees all of a cache's rounds. */
export class Judge {
  readonly #writes = new Map<number, { version: number; endedAt: number }[]>();

  countStale(reads: readonly Calls[], writes: readonly Calls[]): number {
    each(writes, (key, version, endedAt) => {
      const list = this.#writes.get(key) ?? [];
      list.push({ version, endedAt });
      this.#writes.set(key, list);
    });
    for (const list of this.#writes.values()) {
      list.sort((a, b) => a.version - b.version);
      // From here on, `endedAt` is when this version or any later one was first written in full.
      let earliest = Number.POSITIVE_INFINITY;
      for (const write of list.toReversed()) {
        earliest = Math.min(earliest, write.endedAt);
        write.endedAt = earliest;
      }
    }
    let stale = 0;
    each(reads, (key, version, startedAt) => {
      if (this.#replacedAt(key, version) < startedAt) stale++;
    });
    return stale;
  }

  #replacedAt(key: number, version: number): number {
    const list = this.#writes.get(key) ?? [];
    let [low, high] = [0, list.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((list[middle]?.version as number) > version) high = middle;
      else low = middle + 1;
    }
    return list[low]?.endedAt ?? Number.POSITIVE_INFINITY;
  }
}
