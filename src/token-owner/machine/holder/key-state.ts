import { MAX_OVERTAKES } from '../../limits.js';
import type { Message } from '../../messages.js';
import type { Peer } from '../fleet/peer.js';
import type { CacheItem } from '../inputs.js';
import { WriterQueue } from './writer-queue.js';

/** Shared by the keys that nobody has written, which is most. */
const NO_WRITERS = new WriterQueue<never>();
/** Readers that gave up are searched for once they are this share of a key's readers, so that each costs a constant time. */
const CANCELLED_SHARE = 1 / 16;

export interface Reader<Job> {
  readonly call: number;
  readonly since: number;
  /** Undefined if it has no loader. */
  readonly job: Job | undefined;
  readonly tags: readonly string[] | undefined;
  /** Whether `readWaitMs` does not apply, though it has a loader. */
  readonly patient: boolean | undefined;
  /** Whether the reader has already waited for one load that timed out. It is not given a third. */
  retried: boolean;
  /** Whether it has met a copy that lacks one of its tags. */
  readonly metUntagged?: boolean;
  readonly wantsEntry?: boolean;
}

export const hasLoader = <Job>(reader: Reader<Job>): boolean => reader.job !== undefined;

export interface Load<V, Job> {
  readonly id: number;
  /** The call whose loader runs. */
  readonly call: number;
  readonly state: KeyState<V, Job>;
  /** Those by which a purge invalidates it. */
  tags: readonly string[] | undefined;
  /** The calls that were waiting when the load began. Undefined until another joins. */
  founders: ReadonlySet<number> | undefined;
  readonly uses: number;
  /** Whether the owner asked to be sent the value. */
  readonly ownerWantsCopy: boolean;
  /** These readers get the result even if a write invalidates the load, because they began before that write ended. */
  readers: Reader<Job>[];
}

interface Put<V, Job> {
  readonly kind: 'put';
  /** Undefined for work that no caller waits for: an invalidation that is owed, or the end of a refresh. */
  readonly call: number | undefined;
  readonly item: CacheItem<V> | undefined;
  /** The refresh whose result this is. It is stored only if that has not been invalidated meanwhile. */
  readonly refresh?: Load<V, Job>;
}

export interface BorrowRequest {
  readonly kind: 'borrow';
  readonly call: number;
  readonly purpose: 'update' | 'write' | 'lock';
  readonly tags: readonly string[] | undefined;
}

export type Writer<V, Job> = (Put<V, Job> | BorrowRequest) & {
  readonly since: number;
  /** Whether the write began before the last request for the token was sent. A client may run only such writes. */
  asked: boolean;
};

/** The write token while the application has it. */
export interface Borrowing<V> {
  readonly id: number;
  /** For `RecentPurges`. */
  readonly began: number;
  readonly purpose: BorrowRequest['purpose'];
  readonly tags: readonly string[];
  /** False once the committed value must not be cached: a purge covered the key. */
  cacheable: boolean;
  /** For a key that has moved, until its new owner accepts the token: the end of the view in which the token was given. */
  notAfter: number;
  wanted: boolean;
  /** Whether a value has been committed that the source has yet to be given, as with `writeBackMs`. */
  aheadOfSource?: boolean;
  /** Commits that wait for the owner to confirm the token, oldest first. */
  readonly confirming: {
    readonly id: number;
    readonly call: number;
    readonly item?: CacheItem<V>;
    readonly keep?: boolean;
  }[];
}

/** Everything that a holder has going on for one key. It exists only while there is something. */
export class KeyState<V, Job> {
  readonly key: string;
  /** Undefined until the node knows of a member. */
  owner: Peer | undefined;
  /** Readers that nothing under way will answer. */
  readers: Reader<Job>[] = [];
  writers = NO_WRITERS as WriterQueue<Writer<V, Job>>;
  /** At most one request per key is out at a time. Its `readers` began before it was sent. `stalled`: its answer is late. */
  request:
    | { readonly kind: 'read'; readonly id: number; stalled: boolean; readers: Reader<Job>[] }
    | { readonly kind: 'write'; readonly id: number; stalled: boolean; lentElsewhere: boolean }
    | undefined;
  /** The load that the owner has allowed, until it ends or is invalidated. */
  load: Load<V, Job> | undefined;
  /** A load made without the owner. Its result is not kept. */
  uncachedLoad: Load<V, Job> | undefined;
  /** Whether the owner has been tried in vain for that load, or since it began. */
  ownerTried = false;
  refresh:
    | { readonly phase: 'asking'; readonly reader: Reader<Job> }
    | { readonly phase: 'loading' | 'storing'; readonly load: Load<V, Job> }
    | undefined;
  /** Whether this node has the write token. While the key has no `KeyState`, the entry's flag says so. */
  writable = false;
  borrowing: Borrowing<V> | undefined;
  /** A callback of the owner's that was answered `busy`, and is owed its real answer. */
  callback: Message<'fetch' | 'revoke'> | undefined;
  /** Whether the load that held that callback up ended with nothing to keep. */
  loadFailed = false;
  // The times are undefined until a key is slow, which spares every other key the numbers.
  /** When the owner was last told that the load goes on. */
  saidBusyAt: number | undefined;
  /** When a load that the readers are waiting for was last known to be running, here or on another node. */
  loadSeenAt: number | undefined;
  /** When the application last had the write token. */
  lentAt: number | undefined;
  /** When a request for that token was last known to be waiting for the application on another node. */
  lentElsewhereAt: number | undefined;
  /** Whether the owner may think that this node has a token. If it ends up with no entry, the owner must be told. */
  listed = false;
  /** How many write requests have gone ahead of the readers that are waiting. */
  overtaken = 0;
  /** How many readers have given up and may still be listed. */
  #cancelled = 0;

  constructor(key: string, owner: Peer | undefined) {
    this.key = key;
    this.owner = owner;
  }

  get idle(): boolean {
    const running = this.request ?? this.load ?? this.uncachedLoad ?? this.refresh ?? this.borrowing;
    return !running && this.readers.length === 0 && !this.writers.first;
  }

  /** Whether something under way has a token for the key, or is about to be given one. */
  get usesToken(): boolean {
    return (
      this.writable || (this.request ?? this.load ?? this.refresh ?? this.borrowing ?? this.writers.first) !== undefined
    );
  }

  /** Whether anything is going on besides one request or one load. */
  get contended(): boolean {
    const other = this.callback ?? this.borrowing ?? this.uncachedLoad ?? this.refresh;
    return other !== undefined || this.writable || this.readers.length > 0 || this.writers.first !== undefined;
  }

  /** The readers that wait for the fleet, not for a load of this node's. */
  get waitingReaders(): readonly Reader<Job>[] {
    return this.request?.kind === 'read' ? this.request.readers.concat(this.readers) : this.readers;
  }

  get readersTurn(): boolean {
    return this.overtaken >= MAX_OVERTAKES && (this.readers.length > 0 || this.request?.kind === 'read');
  }

  /** Stops waiting for the answer to the request. One that still comes is ignored. */
  abandonRequest(): void {
    if (this.request?.kind === 'read') this.readers = this.request.readers.concat(this.readers);
    this.request = undefined;
  }

  /** The loads go on for their callers, but nobody may join them and their results are not kept. */
  invalidateLoads(): void {
    this.load = undefined;
    this.uncachedLoad = undefined;
    this.refresh = undefined;
  }

  addWriter(writer: Writer<V, Job>): void {
    if (this.writers === NO_WRITERS) this.writers = new WriterQueue();
    this.writers.push(writer);
  }

  /** A reader has given up. It stays listed for a while if there are many others. */
  forgetReader(isWaiting: (reader: Reader<Job>) => boolean): void {
    const groups = [this, this.load, this.uncachedLoad, this.request?.kind === 'read' ? this.request : undefined];
    const listed = groups.reduce((sum, group) => sum + (group?.readers.length ?? 0), 0);
    if (++this.#cancelled < listed * CANCELLED_SHARE) return;
    this.#cancelled = 0;
    for (const group of groups) if (group) group.readers = group.readers.filter(isWaiting);
  }
}
