import { openSync, readSync, writeSync } from 'node:fs';

export const MAX_PROCESSES = 4;

/**
 * The true version of each key, in a file that all the processes share. A key has a counter for each process and its
 * version is their sum, so writers need no lock and a version never goes back.
 */
export class Source {
  readonly #file: number;
  readonly #process: number;
  readonly #counters = new Uint32Array(MAX_PROCESSES);

  constructor(path: string, processIndex: number) {
    this.#file = openSync(path, 'r+');
    this.#process = processIndex;
  }

  version(id: number): number {
    const counters = this.#counters.fill(0);
    readSync(this.#file, counters, 0, counters.byteLength, id * counters.byteLength);
    return counters.reduce((sum, count) => sum + count);
  }

  /** Returns a version that the key has now reached. */
  change(id: number): number {
    const version = this.version(id) + 1;
    const own = Uint32Array.of((this.#counters[this.#process] as number) + 1);
    writeSync(this.#file, own, 0, own.byteLength, id * this.#counters.byteLength + this.#process * own.byteLength);
    return version;
  }
}
