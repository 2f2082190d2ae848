import type { Cancel, NodeId } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import { CoveyError } from '../../../core/errors.js';
import { kindOf, type PeerId, peerOf } from '../../../core/peer.js';
import { FILES_AT_ONCE, MAX_MEMBERS } from '../../limits.js';
import type { Offer, Request, SessionMessage } from '../../messages.js';
import { isNewer } from '../../records.js';
import { KeyedMutex, Latch } from './locks.js';
import type { Procedure, Scheduler } from './scheduler.js';
import { type MissCompensationSettings, softTimeoutMs } from './settings.js';
import type { OfflineSink, Received } from './tasks.js';

/** The file or listing that this cache lacks. */
export type Want = Pick<Request, 'path' | 'kind' | 'version'>;

/** An offer, and the member that made it. */
export interface Lead {
  readonly from: NodeId;
  readonly offer: Offer;
}

/** One `ask` that has been put to all members. */
interface Search {
  readonly id: number;
  readonly want: Want;
  /** The members not to ask (again): they have been asked, have failed to deliver, or are skipped as absent. */
  readonly asked: Set<NodeId>;
  /** The members that were asked and have not answered. */
  readonly awaited: Set<NodeId>;
  readonly firstOffer: Latch;
  readonly over: Latch;
  /** Whether to wait for the first roster, if the session server has not sent one yet. */
  readonly awaitsRoster: boolean;
  best: Lead | undefined;
}

/** The asking side of a session: who the members are, and which of them has what this cache lacks. */
export class Neighbours {
  readonly #scheduler: Scheduler;
  readonly #settings: MissCompensationSettings;
  readonly #server: PeerId | undefined;
  /** The members that the session server last named. Undefined until it first answers, and kept while it is down. */
  #roster: ReadonlySet<NodeId> | undefined;
  /**
   * The members that have a session with this cache. A restarted server's first rosters are incomplete, so these count
   * as members even if the roster lacks them.
   */
  readonly #linked = new Set<NodeId>();
  /**
   * The members that did not answer a search in time. They are still asked, but once a search has an offer it does not
   * wait for them. Any message from one takes it off the list.
   */
  readonly #silent = new Set<NodeId>();
  readonly #searches = new Map<number, Search>();
  readonly #transfers = new KeyedMutex(FILES_AT_ONCE);
  /** The holder of each fetch that is under way. */
  readonly #fetches = new Map<number, NodeId>();
  #cancelJoin: Cancel | undefined;
  #count = 0;

  constructor(scheduler: Scheduler, settings: MissCompensationSettings) {
    this.#scheduler = scheduler;
    this.#settings = settings;
    if (settings.sessionServer === undefined) this.#roster = new Set();
    else this.#server = peerOf('session-server', settings.sessionServer);
  }

  get members(): ReadonlySet<NodeId> {
    return new Set([...(this.#roster ?? []), ...this.#linked]);
  }

  join(): void {
    if (this.#server) this.#scheduler.send(this.#server, { type: 'join', origin: this.#settings.origin });
  }

  onPeerUp(peer: PeerId): void {
    if (this.#server && kindOf(peer) === undefined) this.#linked.add(peer);
  }

  onPeerReset(peer: PeerId, closed: boolean): void {
    if (peer === this.#server) this.join();
    this.#linked.delete(peer);
    this.#silent.delete(peer);
    for (const search of this.#searches.values()) {
      // The `ask` may have been lost with the session. Unless the member has closed for good, ask again: even after a
      // restart it still has its store.
      if (!closed && search.awaited.has(peer)) this.#ask(search, peer);
      else this.#answered(search, peer);
    }
  }

  /** Any message from a member ends its silence. */
  heardFrom(peer: PeerId): void {
    this.#silent.delete(peer);
  }

  onRoster(from: PeerId, members: readonly NodeId[]): void {
    if (from === this.#server) this.#setRoster(members);
  }

  onFull(from: PeerId): void {
    if (from !== this.#server) return;
    const text = `the session server already has ${MAX_MEMBERS} members. This cache joins when one of them leaves.`;
    if (!this.#roster) this.#scheduler.report({ error: new CoveyError('OVERLOADED', text) });
    this.#setRoster([]);
    this.#cancelJoin?.();
    this.#cancelJoin = this.#scheduler.after(this.#settings.leaseMs, () => this.join());
  }

  onAnswer(from: NodeId, answer: Extract<SessionMessage, { type: 'offer' | 'lack' }>): void {
    const search = this.#searches.get(answer.id);
    if (!search?.awaited.has(from) || answer.path !== search.want.path) return;
    if (answer.type === 'offer' && answer.version === (search.want.version ?? answer.version)) {
      if (!search.best || isNewer(answer, search.best.offer)) search.best = { from, offer: answer };
      search.firstOffer.open();
    }
    this.#answered(search, from);
  }

  checkInvariants(check: InvariantCheck): void {
    check.that(!this.members.has(this.#settings.id), 'a cache is not its own neighbour');
    check.that(this.#server !== undefined || this.members.size === 0, 'a cache with no session server asks nobody');
    check.that(this.#fetches.size <= FILES_AT_ONCE, `at most ${FILES_AT_ONCE} fetches are under way`);
    for (const { want, asked, awaited, best } of this.#searches.values()) {
      check.that(
        [...awaited].every((member) => asked.has(member)),
        'a search waits only for members that it asked',
        want.path,
      );
      const fits = !best || best.offer.version === (want.version ?? best.offer.version);
      check.that(fits, 'a search for a known version accepts no other', want.path);
    }
  }

  /**
   * Asks every member at once, except those in `failed`. Returns the newest offer, or if `want` names a version, the
   * first offer of it.
   *
   * Peers that keep the search waiting to its end are added to `absent`. A walk passes one such set to all its
   * searches, so that it waits for a dead peer once, and not once for each file.
   */
  *search(want: Want, failed: ReadonlySet<NodeId>, absent: Set<PeerId>): Procedure<Lead | undefined> {
    const { leaseMs, timeoutMs } = this.#settings;
    const [firstOffer, over] = [new Latch(this.#scheduler), new Latch(this.#scheduler)];
    const id = ++this.#count;
    const asked = new Set([...failed, ...[...absent].filter((peer) => this.#silent.has(peer))]);
    const awaitsRoster = this.#server === undefined || !absent.has(this.#server);
    const search: Search = { id, want, asked, awaited: new Set(), firstOffer, over, awaitsRoster, best: undefined };
    this.#searches.set(id, search);
    this.#widen(search);
    const wasBusy = this.#awaitsBusyHolder(search);
    const limitMs = Math.min(timeoutMs, leaseMs / 2);
    yield* firstOffer.waitAtMost(limitMs);
    if (wasBusy || this.#awaitsBusyHolder(search)) yield* firstOffer.waitAtMost(timeoutMs - limitMs);
    if (search.best) yield* over.waitAtMost(softTimeoutMs(this.#settings));
    if (this.#searches.delete(id)) this.#noteSilence(search, absent);
    return search.best;
  }

  /**
   * Whether the search waits for a member that is sending this cache a file. On a slow link its answer queues behind
   * that content, so it is given longer.
   */
  #awaitsBusyHolder({ awaited }: Search): boolean {
    return [...this.#fetches.values()].some((holder) => awaited.has(holder));
  }

  #noteSilence({ awaited, best }: Search, absent: Set<PeerId>): void {
    for (const member of awaited) this.#silent.add(member);
    // After an offer the search waited only briefly for the rest, which is too short to call any of them absent.
    if (best) return;
    for (const member of awaited) absent.add(member);
    if (this.#server && !this.#roster) absent.add(this.#server);
  }

  /** Fetches what a member has offered. Undefined if the member does not deliver exactly that. */
  fetch(want: Want, lead: Lead, sink: OfflineSink): Procedure<Received | undefined> {
    return this.#transfers.take('', this.#fetch(want, lead, sink));
  }

  *#fetch({ path, kind }: Want, { from, offer }: Lead, sink: OfflineSink): Procedure<Received | undefined> {
    const id = ++this.#count;
    this.#scheduler.send(from, {
      type: 'fetch',
      id,
      origin: this.#settings.origin,
      path,
      kind,
      version: offer.version,
    });
    const size = kind === 'file' ? offer.size : undefined;
    this.#fetches.set(id, from);
    try {
      const received = yield* this.#scheduler.perform({ kind: 'receive', from, id, size, sink });
      return kind === 'directory' || received?.sha256 === offer.sha256 ? received : undefined;
    } finally {
      this.#fetches.delete(id);
    }
  }

  #setRoster(members: readonly NodeId[]): void {
    this.#roster = new Set(members.slice(0, MAX_MEMBERS).filter((member) => member !== this.#settings.id));
    for (const member of this.#roster) if (!this.#linked.has(member)) this.#scheduler.send(member, { type: 'hello' });
    for (const search of this.#searches.values()) this.#widen(search);
  }

  /** Asks the members that the search has not asked yet. */
  #widen(search: Search): void {
    for (const member of this.members) if (!search.asked.has(member)) this.#ask(search, member);
    this.#endIfDecided(search);
  }

  #ask(search: Search, member: NodeId): void {
    search.asked.add(member);
    search.awaited.add(member);
    this.#scheduler.send(member, { type: 'ask', id: search.id, origin: this.#settings.origin, ...search.want });
  }

  #answered(search: Search, member: NodeId): void {
    if (search.awaited.delete(member)) this.#endIfDecided(search);
  }

  #endIfDecided(search: Search): void {
    const { best, want, awaited } = search;
    const decided = best
      ? want.version !== undefined || [...awaited].every((member) => this.#silent.has(member))
      : awaited.size === 0 && (this.#roster !== undefined || !search.awaitsRoster);
    if (!decided) return;
    this.#searches.delete(search.id);
    search.firstOffer.open();
    search.over.open();
  }
}
