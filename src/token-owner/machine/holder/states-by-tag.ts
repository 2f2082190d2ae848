import type { KeyState } from './key-state.js';

/**
 * Finds the busy keys that a purge may cover, so that many purges among many busy keys do not each look at all of them.
 * Keeping it up to date would cost every miss, so it exists only from such a purge until the next sweep.
 */
export class StatesByTag<V, Job> {
  /** The states that may have gained a tag since they were listed. */
  readonly changed: Set<KeyState<V, Job>>;
  /** A state may stay listed after it has lost the tag, or has ended. */
  readonly #byTag = new Map<string, Set<KeyState<V, Job>>>();

  constructor(states: Iterable<KeyState<V, Job>>) {
    this.changed = new Set(states);
  }

  /** The states that may have the tag, which the caller must purge. */
  take(tag: string, tagsOf: (state: KeyState<V, Job>) => readonly string[]): Iterable<KeyState<V, Job>> {
    for (const state of this.changed) {
      for (const each of tagsOf(state))
        this.#byTag.set(each, (this.#byTag.get(each) ?? new Set<KeyState<V, Job>>()).add(state));
    }
    this.changed.clear();
    const states = this.#byTag.get(tag) ?? [];
    this.#byTag.delete(tag);
    return states;
  }
}
