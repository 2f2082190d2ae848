import type { Cancel } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import type { PeerId } from '../../../core/peer.js';
import type { Leases } from '../../../link/leases.js';
import { MAX_COPIES, MAX_REFETCH_BYTES } from '../../limits.js';
import { compareStamps, compareVersions, exists, type FileStamp, type FileVersion } from '../../version.js';
import type { Entry } from './catalog.js';
import type { ServerStep } from './step.js';

/**
 * A doubt is a client that may still be serving an outdated copy. It is cleared when the client answers the
 * invalidation `id`, or when its lease ends. Without an `id`, the client's session is gone and it cannot answer.
 */
interface Doubt {
  readonly client: PeerId;
  readonly id: number | undefined;
  readonly cancel: Cancel;
}

interface Doubts {
  readonly open: Set<Doubt>;
  /** Each action runs when the doubts that were open at its arrival have all been cleared. */
  waiting: { readonly on: Set<Doubt>; readonly action: () => void }[];
}

/** This site's clients: which files each must hear about, and whether it has heard. */
export class Roster {
  readonly #step: ServerStep;
  readonly #leases: Leases;
  readonly #clients = new Map<PeerId, Set<Entry>>();
  readonly #watchers = new Set<PeerId>();
  readonly #doubts = new Map<string, Doubts>();
  #invalidations = 0;

  constructor(step: ServerStep, leases: Leases) {
    this.#step = step;
    this.#leases = leases;
  }

  get clients(): PeerId[] {
    return [...this.#clients.keys()];
  }

  has(client: PeerId): boolean {
    return this.#clients.has(client);
  }

  /** The files whose next version `client` must hear of. Undefined if it is not connected. */
  entriesOf(client: PeerId): ReadonlySet<Entry> | undefined {
    return this.#clients.get(client);
  }

  /** Whether `client` has a lease. */
  isLive(client: PeerId): boolean {
    return this.#step.now < this.#leases.grantedUntil(client);
  }

  join(client: PeerId): void {
    this.#clients.set(client, new Set());
    // If no lease of an earlier session is left, the client has seen the reset or has stopped serving its old copies.
    if (this.#leases.formerUntil(client) <= this.#step.now) this.#clearDoubtsOf(client);
  }

  leave(client: PeerId): void {
    const until = this.#leases.formerUntil(client);
    if (until <= this.#step.now) this.#clearDoubtsOf(client);
    for (const entry of this.#clients.get(client) ?? []) {
      if (entry.holders.has(client)) noteAbsent(entry, client);
      this.unregister(client, entry);
      this.#doubt(entry.path, client, undefined, until);
    }
    this.#clients.delete(client);
    this.#watchers.delete(client);
  }

  watch(client: PeerId): void {
    this.#watchers.add(client);
  }

  /** From now on, `client` hears when the file changes. */
  register(client: PeerId, entry: Entry): void {
    entry.readers.add(client);
    this.#clients.get(client)?.add(entry);
  }

  unregister(client: PeerId, entry: Entry): void {
    entry.readers.delete(client);
    entry.holders.delete(client);
    this.#clients.get(client)?.delete(entry);
  }

  /** Notes that `client` has `version`, or tells it of the newer one. */
  hold(client: PeerId, entry: Entry, version: FileVersion): void {
    if (compareVersions(version, entry.version) === 0) {
      this.register(client, entry);
      entry.holders.add(client);
      entry.absentHolders?.delete(client);
    } else if (entry.version) this.#invalidate(client, entry.path, entry.version);
  }

  onLost(client: PeerId, entry: Entry, stamp: FileStamp): void {
    if (compareStamps(stamp, entry.version?.stamp) === 0) entry.holders.delete(client);
  }

  /**
   * Tells the site's clients of a new version. If another site wrote it, and several clients here had the last one,
   * they would soon all be waiting for it, so one of them is told to fetch it now. If nobody then reads it, that client
   * is the only holder, and the version after it is not fetched ahead.
   */
  announce(entry: Entry, fromAfar: boolean): void {
    const { path, version } = entry;
    if (!version) return;
    const popular = fromAfar && entry.holders.size > 1 && exists(version) && version.size <= MAX_REFETCH_BYTES;
    const fetcher = popular ? [...entry.holders].find((holder) => this.isLive(holder)) : undefined;
    for (const client of entry.readers) {
      this.unregister(client, entry);
      this.#invalidate(client, path, version, client === fetcher);
    }
    for (const client of this.#watchers) this.#step.send(client, { type: 'changed', path, version });
  }

  /** Lets the clients drop a tombstone that the server no longer keeps. */
  forget(entry: Entry): void {
    const { path, version } = entry;
    for (const client of entry.readers) {
      this.unregister(client, entry);
      if (version) this.#step.send(client, { type: 'forget', path, stamp: version.stamp });
    }
  }

  onInvalidated(client: PeerId, path: string, id: number): void {
    for (const doubt of this.#doubts.get(path)?.open ?? []) {
      if (doubt.client === client && doubt.id === id) this.#clearDoubt(path, doubt);
    }
  }

  /** Runs `action` once no client of this site can open anything older than the file's present version. */
  whenSeen(path: string, action: () => void): void {
    const doubts = this.#doubts.get(path);
    if (doubts) doubts.waiting.push({ on: new Set(doubts.open), action });
    else action();
  }

  checkInvariants(check: InvariantCheck): void {
    for (const client of this.#watchers) check.that(this.has(client), 'a watcher is connected', client);
    for (const [path, { open, waiting }] of this.#doubts) {
      check.that(open.size > 0, 'a file is in doubt only while some client may have an outdated copy', path);
      for (const { on } of waiting) {
        check.that(
          on.size > 0 && [...on].every((doubt) => open.has(doubt)),
          'a commit waits only for open doubts',
          path,
        );
      }
    }
  }

  #invalidate(client: PeerId, path: string, version: FileVersion, refetch = false): void {
    const id = ++this.#invalidations;
    const until = this.#leases.revoke(
      client,
      { type: 'invalidate', path, id, version, refetch } as const,
      this.#step.out,
    );
    this.#doubt(path, client, id, until);
  }

  #doubt(path: string, client: PeerId, id: number | undefined, until: number): void {
    if (until <= this.#step.now) return;
    const doubt: Doubt = {
      client,
      id,
      cancel: this.#step.after(until - this.#step.now, () => this.#clearDoubt(path, doubt)),
    };
    const doubts = this.#doubts.get(path) ?? { open: new Set(), waiting: [] };
    doubts.open.add(doubt);
    this.#doubts.set(path, doubts);
  }

  #clearDoubtsOf(client: PeerId): void {
    for (const [path, { open }] of this.#doubts) {
      for (const doubt of open) if (doubt.client === client) this.#clearDoubt(path, doubt);
    }
  }

  #clearDoubt(path: string, doubt: Doubt): void {
    const doubts = this.#doubts.get(path);
    if (!doubts?.open.delete(doubt)) return;
    doubt.cancel();
    if (doubts.open.size === 0) this.#doubts.delete(path);
    const due = doubts.waiting.filter(({ on }) => on.delete(doubt) && on.size === 0);
    doubts.waiting = doubts.waiting.filter(({ on }) => on.size > 0);
    for (const { action } of due) action();
  }
}

function noteAbsent(entry: Entry, client: PeerId): void {
  entry.absentHolders ??= new Set();
  if (entry.absentHolders.size < 2 * MAX_COPIES) entry.absentHolders.add(client);
}
