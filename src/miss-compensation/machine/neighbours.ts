import type { NodeId } from '../../core/adapters.js';
import { CoveyError } from '../../core/errors.js';
import { kindOf, type PeerId, peerOf } from '../../link/peer.js';
import { FILES_AT_ONCE, MAX_MEMBERS } from '../limits.js';
import type { Offer, Request, SessionMessage } from '../messages.js';
import { isNewer } from '../records.js';
import { type MissCompensationSettings, patienceMs, type Received, type Sink } from '../signals.js';
import type { Procedure, Scheduler } from './scheduler.js';
import { Latch, Turns } from './turns.js';

export type Want = Pick<Request, 'path' | 'kind' | 'version'>;

export interface Lead {
  readonly from: NodeId;
  readonly offer: Offer;
}

interface Search {
  readonly id: number;
  readonly want: Want;
  /** Those who were asked, or who have already failed this miss. */
  readonly asked: Set<NodeId>;
  readonly awaited: Set<NodeId>;
  readonly firstOffer: Latch;
  readonly over: Latch;
  best: Lead | undefined;
}

/** The asking side of a session: who the members are, and which of them has what this cache lacks. */
export class Neighbours {
  readonly #scheduler: Scheduler;
  readonly #settings: MissCompensationSettings;
  readonly #server: PeerId | undefined;
  /** Undefined until the session server first answers. It outlives that server. */
  #roster: ReadonlySet<NodeId> | undefined;
  /** Members in touch with this one. They count even while a restarted server has not heard from them. */
  readonly #linked = new Set<NodeId>();
  /** Members that let a search run out. No offer waits for them until they speak again. */
  readonly #silent = new Set<NodeId>();
  readonly #searches = new Map<number, Search>();
  readonly #transfers = new Turns(FILES_AT_ONCE);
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
    if (this.#server) this.#send(this.#server, { type: 'join', origin: this.#settings.origin });
  }

  onPeerUp(peer: PeerId): void {
    if (this.#server && kindOf(peer) === undefined) this.#linked.add(peer);
  }

  onPeerReset(peer: PeerId, closed: boolean): void {
    if (peer === this.#server) this.join();
    this.#linked.delete(peer);
    this.#silent.delete(peer);
    for (const search of this.#searches.values()) {
      // The question may be lost, and a member that has restarted still has its store.
      if (!closed && search.awaited.has(peer)) this.#ask(search, peer);
      else this.#answered(search, peer);
    }
  }

  onMessage(from: PeerId, message: SessionMessage): void {
    this.#silent.delete(from);
    if (message.type === 'offer' || message.type === 'lack') this.#onAnswer(from, message);
    else if (from === this.#server && message.type === 'roster') this.#onRoster(message.members);
    else if (from === this.#server && message.type === 'full') this.#onFull();
  }

  /** Asks every member at once, but for those in `failed`. Returns the newest offer, or the first of a known version. */
  *search(want: Want, failed: ReadonlySet<NodeId>): Procedure<Lead | undefined> {
    const { leaseMs, timeoutMs } = this.#settings;
    const [firstOffer, over] = [new Latch(this.#scheduler), new Latch(this.#scheduler)];
    const id = ++this.#count;
    const search: Search = { id, want, asked: new Set(failed), awaited: new Set(), firstOffer, over, best: undefined };
    this.#searches.set(id, search);
    this.#widen(search);
    yield* firstOffer.waitAtMost(Math.min(timeoutMs, leaseMs / 2));
    if (search.best) yield* over.waitAtMost(patienceMs(this.#settings));
    if (this.#searches.delete(id)) for (const member of search.awaited) this.#silent.add(member);
    return search.best;
  }

  /** Takes up an offer. Undefined if the holder does not deliver just what it offered. */
  fetch(want: Want, lead: Lead, sink: Sink): Procedure<Received | undefined> {
    return this.#transfers.take('', this.#fetch(want, lead, sink));
  }

  *#fetch({ path, kind }: Want, { from, offer }: Lead, sink: Sink): Procedure<Received | undefined> {
    const id = ++this.#count;
    this.#send(from, { type: 'fetch', id, origin: this.#settings.origin, path, kind, version: offer.version });
    const size = kind === 'file' ? offer.size : undefined;
    const received = yield* this.#scheduler.perform({ kind: 'receive', from, id, size, sink });
    return kind === 'directory' || received?.sha256 === offer.sha256 ? received : undefined;
  }

  #onRoster(members: readonly NodeId[]): void {
    this.#roster = new Set(members.slice(0, MAX_MEMBERS).filter((member) => member !== this.#settings.id));
    for (const member of this.#roster) if (!this.#linked.has(member)) this.#send(member, { type: 'hello' });
    for (const search of this.#searches.values()) this.#widen(search);
  }

  #onFull(): void {
    const text = `the session server already has ${MAX_MEMBERS} members. This cache joins when one of them leaves.`;
    if (!this.#roster) this.#scheduler.report({ error: new CoveyError('OVERLOADED', text) });
    this.#onRoster([]);
    this.#scheduler.after(this.#settings.leaseMs, () => this.join());
  }

  #onAnswer(from: NodeId, answer: Extract<SessionMessage, { type: 'offer' | 'lack' }>): void {
    const search = this.#searches.get(answer.id);
    if (!search?.awaited.has(from) || answer.path !== search.want.path) return;
    if (answer.type === 'offer' && answer.version === (search.want.version ?? answer.version)) {
      if (!search.best || isNewer(answer, search.best.offer)) search.best = { from, offer: answer };
      search.firstOffer.open();
    }
    this.#answered(search, from);
  }

  #widen(search: Search): void {
    for (const member of this.members) if (!search.asked.has(member)) this.#ask(search, member);
    this.#endIfDecided(search);
  }

  #ask(search: Search, member: NodeId): void {
    search.asked.add(member);
    search.awaited.add(member);
    this.#send(member, { type: 'ask', id: search.id, origin: this.#settings.origin, ...search.want });
  }

  #answered(search: Search, member: NodeId): void {
    if (search.awaited.delete(member)) this.#endIfDecided(search);
  }

  #endIfDecided(search: Search): void {
    const { best, want, awaited } = search;
    const decided = best
      ? want.version !== undefined || [...awaited].every((member) => this.#silent.has(member))
      : awaited.size === 0 && this.#roster !== undefined;
    if (!decided) return;
    this.#searches.delete(search.id);
    search.firstOffer.open();
    search.over.open();
  }

  #send(to: PeerId, message: SessionMessage): void {
    this.#scheduler.emit({ type: 'send', to, message });
  }
}
