import type { NodeId } from '../../../core/adapters.js';
import { list, text } from '../../../core/encoding/fields.js';
import { PendingWork } from '../../../core/pending-work.js';
import type { Store } from '../../../core/storage.js';
import { keyPrefix } from '../../../core/stores.js';
import { MAX_FORMER_IDS } from '../../limits.js';
import { encodeRecord, readSoundRecord } from '../records.js';

const ids = list(text);

/**
 * Notes in a client's store under which id the client runs. A server counts an absent client's copies until that client
 * is back, so one that comes back under another id must say who it was.
 *
 * A store that fails here fails no call. At worst, a file that nobody has stays in listings.
 */
export class IdRecord {
  readonly #store: Store;
  readonly #key: string;
  readonly #id: NodeId;
  readonly #writes = new PendingWork();
  #erasing: Promise<void> | undefined;

  constructor(store: Store, name: string, id: NodeId) {
    this.#store = store;
    this.#key = `${keyPrefix('file-client', name)}ids`;
    this.#id = id;
  }

  /** The stored ids, latest first. */
  async read(): Promise<readonly NodeId[]> {
    return (await readSoundRecord(this.#store, this.#key, ids).catch(() => undefined)) ?? [];
  }

  /** The ids in `stored` that the server must be told of. */
  formerOf(stored: readonly NodeId[]): NodeId[] {
    return stored.filter((id) => id !== this.#id).slice(0, MAX_FORMER_IDS);
  }

  /** Stores this client's id, and the former ones that the server may not have heard of. */
  write(former: readonly NodeId[]): Promise<void> {
    if (this.#erasing) return this.#erasing;
    const writing = this.#store.write(this.#key, [encodeRecord(ids, [this.#id, ...former])]);
    return this.#writes.add(writing.catch(() => undefined));
  }

  /** Gives the record's space to files, until the next start. */
  erase(): Promise<void> {
    if (!this.#erasing) {
      const deleting = this.#writes.settled().then(() => this.#store.delete(this.#key));
      this.#erasing = deleting.catch(() => undefined);
    }
    return this.#erasing;
  }

  /** Resolves when no write is under way. */
  idle(): Promise<void> {
    return this.#writes.settled();
  }
}
