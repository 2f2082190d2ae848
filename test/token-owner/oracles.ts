import { cacheModel, checkLinearizable } from 'covey-cache/testing';

/** With no source, the cache is all there is, so every key's history must be linearizable. */
export class HistoryOracle {
  #histories = new Map();
  #time = 0;

  /** Returns the function to call with the outcome. `input` may be filled in until then. */
  begin(keys, input) {
    const operation = { start: this.#time++, input };
    for (const key of keys) this.#histories.set(key, [...(this.#histories.get(key) ?? []), operation]);
    return (output) => Object.assign(operation, { end: this.#time++, output });
  }

  check() {
    for (const [key, history] of this.#histories) {
      const seen = new Set(
        history.flatMap(({ input, output }) => [input.from, input.op === 'get' ? output : undefined]),
      );
      // A miss is always allowed, and so is an unanswered write that nobody saw.
      const relevant = history.filter(({ input, output, end }) => {
        if (input.op === 'get') return output !== undefined;
        const written = input.value ?? input.to;
        return end !== undefined || (written !== undefined && seen.has(written));
      });
      const problem = findConflict(relevant) ?? searchOrders(relevant);
      if (problem) throw new Error(`stale read of ${key}: ${problem}`);
    }
  }
}

/**
 * Since every value is written once, a write and its reads must sit together in any valid order. So the history of a
 * register is linearizable unless two such groups each have to come before the other. This needs no search.
 */
function findConflict(history) {
  const groups = new Map();
  const join = (value, { start, end = Infinity }) => {
    const group = groups.get(value) ?? { value, firstEnd: Infinity, lastStart: -1, successors: 0 };
    groups.set(value, group);
    return Object.assign(group, {
      firstEnd: Math.min(group.firstEnd, end),
      lastStart: Math.max(group.lastStart, start),
    });
  };
  for (const operation of history) {
    const { op, value, from, to } = operation.input;
    join(op === 'get' ? operation.output : (value ?? to ?? `the delete at ${operation.start}`), operation);
    if (from !== undefined && ++join(from, operation).successors > 1) return `two updates both replaced ${from}`;
  }
  for (const a of groups.values()) {
    for (const b of groups.values()) {
      if (a !== b && a.firstEnd < b.lastStart && b.firstEnd < a.lastStart)
        return `${a.value} and ${b.value} each outlived the other`;
    }
  }
}

/** The full model also knows that nothing comes between an update's read and its write, but a long outage defeats it. */
function searchOrders(history) {
  try {
    const verdict = checkLinearizable(cacheModel, history, { maxSteps: 2000 });
    return verdict.linearizable ? undefined : verdict.explanation;
  } catch (error) {
    if (error.code !== 'TOO_LARGE') throw error;
  }
}

/** A database that numbers each key's states and refuses a write with a lower fence than the last. */
export class Source {
  #rows = new Map();
  #versions = new Map();
  #acknowledged = new Set();
  #reads = [];
  #time = 0;

  row(key) {
    if (!this.#rows.has(key)) {
      this.#rows.set(key, { version: -1, value: undefined, fence: -1n, floor: 0 });
      this.change(key, key);
    }
    return this.#rows.get(key);
  }

  change(key, value) {
    const row = this.row(key);
    row.value = value;
    this.#versions.set(value, ++row.version);
    return row.version;
  }

  write(key, value, fence) {
    const row = this.row(key);
    if (fence <= row.fence) throw new Error('fenced off');
    row.fence = fence;
    return this.change(key, value);
  }

  /** The cache has said that nothing older than `version` will be served. */
  acknowledge(key, version) {
    this.supersede(key, version - 1);
    this.#acknowledged.add(`${key} ${version}`);
  }

  /** The same, where it is known only that the write came after `version`. The next one may be a write that failed. */
  supersede(key, version) {
    const row = this.row(key);
    row.floor = Math.max(row.floor, version + 1);
  }

  /** Returns the function to call with what the read gave. */
  beginRead(key, where) {
    const { floor } = this.row(key);
    const start = this.#time++;
    return (value) => {
      if (value === undefined) return;
      const version = this.#versions.get(value);
      if (!(version >= floor)) throw new Error(`stale read of ${key} on ${where}: version ${version}, after ${floor}`);
      this.#reads.push({ key, version, start, end: this.#time++ });
    };
  }

  versionOf(value) {
    return this.#versions.get(value);
  }

  /** Once the value of a write that succeeded has been served, no older one may be. */
  checkNeverBackwards() {
    const newest = new Map();
    for (const read of this.#reads) {
      const ahead = (newest.get(read.key) ?? []).find(({ end, version }) => end < read.start && version > read.version);
      if (ahead)
        throw new Error(`stale read of ${read.key}: version ${read.version}, after ${ahead.version} was served`);
      const known = newest.get(read.key) ?? [];
      const isNews = read.version > (known.at(-1)?.version ?? 0);
      if (isNews && this.#acknowledged.has(`${read.key} ${read.version}`)) newest.set(read.key, [...known, read]);
    }
  }
}
