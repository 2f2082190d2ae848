import { record, text } from '../../core/encoding/fields.js';
import { reasonOf } from '../../core/errors.js';
import type { Store } from '../../core/storage.js';
import { Tree } from '../machine/tree/tree.js';
import {
  applyChanges,
  pages,
  position,
  samePosition,
  type TreeSnapshot,
  type TreeUpdate,
  updateShape,
} from '../machine/tree/updates.js';
import { readRecord, writeRecord } from './stored-record.js';

/** After this many updates the tree is written anew, which bounds the work of a start. */
const MAX_UPDATES = 256;

const storedSnapshot = record({ label: text, position, pages });
const storedUpdate = record(updateShape);

interface JournalOptions {
  readonly store: Store;
  readonly prefix: string;
  /** A tree that was stored under another label is not used. */
  readonly label: string;
  current(): TreeSnapshot | undefined;
  warn(message: string): void;
}

/**
 * Keeps a tree in a store as a snapshot and the updates since. An update counts only if it starts from the state
 * before it, so whatever a crash or a full disk leaves behind is a true, if older, state of the tree.
 */
export class TreeJournal {
  readonly #options: JournalOptions;
  readonly #updateKeys = new Set<string>();
  #waiting: TreeUpdate[] = [];
  #needsSnapshot = true;
  #writing: Promise<void> | undefined;

  constructor(options: JournalOptions) {
    this.#options = options;
  }

  /** Never rejects: a tree that cannot be read is fetched or walked again. */
  async load(): Promise<TreeSnapshot | undefined> {
    const { store, prefix, label, warn } = this.#options;
    try {
      for await (const { key } of store.list(`${prefix}update/`)) this.#updateKeys.add(key);
      const snapshot = await readRecord(store, `${prefix}tree`, storedSnapshot);
      if (snapshot?.label !== label) return undefined;
      const tree = new Tree(snapshot.pages);
      let { position } = snapshot;
      for (;;) {
        const update = await readRecord(store, this.#keyAfter(position), storedUpdate).catch(() => undefined);
        if (!update || !samePosition(position, update.from)) break;
        applyChanges(tree, update.pages);
        position = update.to;
      }
      this.#needsSnapshot = false;
      return { position, pages: tree.snapshot() };
    } catch (error) {
      warn(`The stored tree cannot be used, and will be replaced: ${reasonOf(error)}`);
      return undefined;
    }
  }

  /** Without `update`, stores the whole tree. */
  save(update: TreeUpdate | undefined): void {
    if (update && this.#updateKeys.size + this.#waiting.length < MAX_UPDATES) this.#waiting.push(update);
    else this.#needsSnapshot = true;
    this.#writing ??= this.#write();
  }

  async flush(): Promise<void> {
    await this.#writing;
  }

  async #write(): Promise<void> {
    // `save` must assign `#writing` before this function can clear it.
    await undefined;
    try {
      while (this.#needsSnapshot || this.#waiting.length > 0) {
        await (this.#needsSnapshot ? this.#writeSnapshot() : this.#writeUpdates());
      }
    } catch (error) {
      this.#needsSnapshot = true;
      this.#options.warn(`The tree could not be stored; the next change tries again: ${reasonOf(error)}`);
    }
    this.#writing = undefined;
  }

  async #writeSnapshot(): Promise<void> {
    const { store, prefix, label, current } = this.#options;
    const snapshot = current();
    this.#needsSnapshot = false;
    this.#waiting = [];
    if (snapshot) await writeRecord(store, `${prefix}tree`, storedSnapshot, { label, ...snapshot });
    for (const key of this.#updateKeys) {
      await store.delete(key);
      this.#updateKeys.delete(key);
    }
  }

  async #writeUpdates(): Promise<void> {
    for (const update of this.#waiting.splice(0)) {
      const key = this.#keyAfter(update.from);
      this.#updateKeys.add(key);
      await writeRecord(this.#options.store, key, storedUpdate, update);
    }
  }

  #keyAfter({ epoch, sequence }: TreeSnapshot['position']): string {
    return `${this.#options.prefix}update/${epoch}/${sequence}`;
  }
}
