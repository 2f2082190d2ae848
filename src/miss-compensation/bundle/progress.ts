import type { BundleOptions } from '../api.js';
import { type BundleEntry, isCarried } from './manifest.js';

/** Counts the content that has passed, for `onProgress`. */
export class Progress {
  readonly #listener: BundleOptions['onProgress'];
  readonly #state = { files: 0, totalFiles: 0, bytes: 0, totalBytes: 0 };

  constructor(entries: readonly BundleEntry[], listener: BundleOptions['onProgress']) {
    this.#listener = listener;
    for (const entry of entries.filter(isCarried)) {
      this.#state.totalFiles++;
      this.#state.totalBytes += entry.size;
    }
  }

  add(files: number, bytes: number): void {
    this.#state.files += files;
    this.#state.bytes += bytes;
    this.#listener?.({ ...this.#state });
  }
}
