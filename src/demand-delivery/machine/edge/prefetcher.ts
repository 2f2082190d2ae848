import type { FileInfo } from '../../../core/storage.js';
import { MAX_WAITING_PREFETCHES, PREFETCHES_AT_ONCE } from '../../limits.js';
import { compilePattern } from '../patterns.js';
import type { TreeEntry } from '../tree/page.js';
import type { EdgeStep } from './outputs.js';
import type { CheckedEdgeSettings } from './settings.js';

/** A file that an update has just `changed` may evict others. One that was merely `found` in a whole tree may not. */
export type PrefetchReason = 'changed' | 'found';

/** Chooses files to fetch before anyone asks, and lets only a few run at once. */
export class Prefetcher {
  readonly #step: EdgeStep;
  readonly #patterns: readonly RegExp[];
  readonly #minReads: number;
  readonly #waiting = new Map<string, PrefetchReason>();
  readonly #running = new Map<string, PrefetchReason>();

  constructor(step: EdgeStep, { patterns, minReads = Number.POSITIVE_INFINITY }: CheckedEdgeSettings['prefetch']) {
    this.#step = step;
    this.#patterns = patterns.map(compilePattern);
    this.#minReads = minReads;
  }

  /** `reads` is how often the copy that this version replaces was read. */
  onChange(path: string, reads: number): void {
    if (reads >= this.#minReads || this.#matches(path)) this.#add(path, 'changed');
  }

  onTree(entries: Iterable<TreeEntry>): void {
    if (this.#patterns.length === 0) return;
    for (const { kind, path } of entries) if (kind === 'file' && this.#matches(path)) this.#add(path, 'found');
  }

  /** Why the file is being prefetched, if it is. */
  reasonFor(path: string): PrefetchReason | undefined {
    return this.#running.get(path);
  }

  onEnded(path: string): void {
    this.#running.delete(path);
  }

  /** Starts waiting prefetches while there is a free slot. `wanted` gives the file if it is still worth fetching. */
  advance(wanted: (path: string, reason: PrefetchReason) => FileInfo | undefined): void {
    for (const [path, reason] of this.#waiting) {
      if (this.#running.size >= PREFETCHES_AT_ONCE) return;
      if (this.#running.has(path)) continue;
      this.#waiting.delete(path);
      const info = wanted(path, reason);
      if (!info) continue;
      this.#running.set(path, reason);
      this.#step.emit({ type: 'prefetch', info });
    }
  }

  #matches(path: string): boolean {
    return this.#patterns.some((pattern) => pattern.test(path));
  }

  #add(path: string, reason: PrefetchReason): void {
    if (this.#waiting.size < MAX_WAITING_PREFETCHES && this.#waiting.get(path) !== 'changed')
      this.#waiting.set(path, reason);
  }
}
