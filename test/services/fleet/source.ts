/**
 * The database behind a fleet, and the judge of its reads. It lives in the test's process, which no fault touches, and
 * takes every time from that one clock: a call starts before it is sent, and ends after its answer is back.
 */
export class Source {
  loads = 0;
  reads = [];
  #rows = new Map();
  #values = 0;

  newValue() {
    return ++this.#values;
  }

  load(key) {
    this.loads++;
    return this.#row(key).versions.at(-1).value;
  }

  /** A write without a fencing token is one that the application made at the source, and not through the cache. */
  write(key, value, fence) {
    const row = this.#row(key);
    if (fence < row.fence) throw new Error(`the fence of this write to ${key} is out of date`);
    row.fence = fence ?? row.fence;
    row.versions.push({ value, writtenThrough: fence !== undefined, doneAt: Infinity, servedAt: Infinity });
  }

  /** The cache has reported the write of this value as done. */
  done(key, value) {
    this.#version(key, value).doneAt = performance.now();
  }

  served(node, key, value, startedAt) {
    this.reads.push({ node, key, value, startedAt });
    const version = this.#version(key, value);
    if (version) version.servedAt = Math.min(version.servedAt, performance.now());
  }

  /** The reads that gave a value which the key never had, or one that had been replaced before they began. */
  staleReads() {
    return this.reads.flatMap((read) => {
      const { versions } = this.#row(read.key);
      const index = versions.findIndex(({ value }) => value === read.value);
      if (index < 0) return [read];
      const newer = versions.slice(index + 1).find((version) => bindingFrom(version) < read.startedAt);
      return newer ? [{ ...read, newer }] : [];
    });
  }

  #version(key, value) {
    return this.#row(key).versions.find((version) => version.value === value);
  }

  #row(key) {
    if (!this.#rows.has(key)) this.#rows.set(key, { fence: 0n, versions: [{ value: `first of ${key}` }] });
    return this.#rows.get(key);
  }
}

/**
 * The time after which no read may return an older value. A failed write promises nothing. For a successful write
 * through the cache, it is when the write was reported done or a read first returned it, whichever came first.
 */
function bindingFrom({ writtenThrough, doneAt, servedAt }) {
  return writtenThrough && doneAt < Infinity ? Math.min(doneAt, servedAt) : doneAt;
}
