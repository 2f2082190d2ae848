import { BusyMap } from '../../../core/busy-map.js';
import { IdTable } from '../../../core/id-table.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import { Flag } from '../memory/entries.js';
import type { TokenOwnerResults } from '../outputs.js';
import { hasLoader, KeyState, type Reader } from './key-state.js';
import { RecentPurges } from './recent-purges.js';
import { StatesByTag } from './states-by-tag.js';

/** A purge looks at every busy key, unless there are more than this share of a slice. */
const SCANNED_SHARE = 1 / 32;

/** The `KeyState` of each key that the holder is busy with: by key, and by the calls that wait on it. */
export class KeyStates<V, Job> {
  readonly byKey = new BusyMap<string, KeyState<V, Job>>();
  readonly byCall = new IdTable<KeyState<V, Job>>();
  readonly recentPurges = new RecentPurges();
  byTag: StatesByTag<V, Job> | undefined;
  readonly #context: Context<V, Job>;

  constructor(context: Context<V, Job>) {
    this.#context = context;
  }

  open(key: string, call: number | undefined): KeyState<V, Job> {
    const context = this.#context;
    const known = this.byKey.get(key);
    if (known) {
      if (call !== undefined) this.byCall.set(call, known);
      return known;
    }
    const slot = context.entries.find(key);
    const state = this.create(key, context.ownerOf(key), call);
    state.listed = slot !== undefined;
    state.writable = slot !== undefined && context.entries.has(slot, Flag.Writable);
    return state;
  }

  /** For a key that has no state. */
  create(key: string, owner: Peer | undefined, call: number | undefined): KeyState<V, Job> {
    const state = new KeyState<V, Job>(key, owner);
    this.byKey.set(key, state);
    if (call !== undefined) this.byCall.set(call, state);
    return state;
  }

  /** The states that a purge of `tag`, or without one of everything, may cover. */
  candidatesFor(tag: string | undefined): KeyState<V, Job>[] {
    const { entries, config, now } = this.#context;
    if (tag === undefined || this.byKey.size <= config.slices.entries * SCANNED_SHARE) return [...this.byKey.values()];
    const tagsOf = ({ key, load, refresh, borrowing }: KeyState<V, Job>): string[] => {
      const slot = entries.find(key);
      const work = [load, borrowing, refresh?.phase === 'asking' ? refresh.reader : refresh?.load];
      return [
        ...((slot !== undefined && entries.tags.tagsOf(slot)) || []),
        ...work.flatMap((each) => each?.tags ?? []),
      ];
    };
    this.byTag ??= new StatesByTag(this.byKey.values());
    this.#context.wake(now + config.ownerTimeoutMs);
    return [...this.byTag.take(tag, tagsOf)].filter((state) => this.byKey.get(state.key) === state);
  }

  /** Whether the caller is still waiting. */
  readonly isWaiting = ({ call }: { readonly call: number }): boolean => this.byCall.get(call) !== undefined;

  resolve<Command extends keyof TokenOwnerResults<V>>(
    call: number,
    command: Command,
    value: TokenOwnerResults<V>[Command],
  ): void {
    this.byCall.delete(call);
    this.#context.resolve(call, command, value);
  }

  /** Answers a reader from an entry that has been decoded. */
  answer({ call, wantsEntry }: Reader<Job>, slot: number): void {
    const { entries } = this.#context;
    if (wantsEntry) this.resolve(call, 'read-entry', entries.itemAt(slot));
    else this.resolve(call, 'read', entries.valueAt(slot));
  }

  /** Answers the readers that have no loader with a miss, and returns the others. */
  missWithoutLoader(readers: Reader<Job>[]): Reader<Job>[] {
    for (const reader of readers) {
      if (hasLoader(reader)) continue;
      this.#context.counters.misses++;
      this.resolve(reader.call, 'read', undefined);
    }
    return readers.filter(hasLoader);
  }

  reject(call: number, error: unknown): void {
    this.byCall.delete(call);
    this.#context.reject(call, error);
  }
}
