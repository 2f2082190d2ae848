import type { NodeId } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import { DeadlineQueue } from '../../../core/deadline-queue.js';
import { hashText } from '../../../core/hash.js';
import type { CallId } from '../../../core/inputs.js';
import { trimOldest } from '../../../core/recency.js';
import type { Message } from '../../messages.js';
import { Claims } from '../claims.js';
import type { EdgeFetchSource, EdgeWantedBytes } from './content.js';
import type { Hints } from './hints.js';
import type { Neighbours } from './neighbours.js';
import type { EdgeStep } from './outputs.js';
import type { Replica } from './replica.js';

/** After this many claims and requests, a fetch goes to the origin. */
const MAX_REQUESTS = 16;
/** For this many leases, an edge that has sent wrong bytes is not asked again. */
const DISTRUST_LEASES = 12;
/** A peer that has gone for good would stay in the silent set for ever. Forgetting one costs a single timeout. */
const MAX_SILENT = 4096;

/** `claiming` waits for an arbiter to say who reads the origin. `asking` waits for an edge to send the file or refuse. */
type Phase =
  | { readonly name: 'claiming' | 'asking'; readonly peer: string; readonly request: number }
  | { readonly name: 'from-edge'; readonly peer: NodeId }
  | { readonly name: 'from-origin' };

export type SourceFault = 'broke-off' | 'wrong-bytes';

/** Who is told of the source: one of the machine's own downloads, or the caller of `find-source`. */
interface Waiter {
  readonly call?: CallId;
  found(source: EdgeFetchSource): void;
}

interface Search {
  readonly id: number;
  /** The version that was first asked for. */
  readonly listed: string;
  /** The version that is coming, once the source has said so. */
  actual?: string;
  want: EdgeWantedBytes;
  waiter: Waiter;
  phase: Phase;
  requests: number;
  /** The edges that were asked. One that refused may be asked again if an arbiter names it, but not one that failed. */
  readonly tried: Map<NodeId, 'refused' | 'failed'>;
  lastClaim?: { readonly arbiter: string; readonly ticket: number };
}

interface SelectorContext {
  readonly id: NodeId;
  readonly leaseMs: number;
  readonly hints: Hints;
  readonly neighbours: Neighbours;
  readonly replica: Replica;
}

/** Finds each fetch a source: the best edge that holds the file, then the one that is fetching it, then the origin. */
export class SourceSelector {
  readonly claims = new Claims();
  readonly #step: EdgeStep;
  readonly #context: SelectorContext;
  readonly #fetches = new Map<number, Search>();
  /** The fetches that wait for an answer, by request. */
  readonly #waiting = new Map<number, Search>();
  readonly #timeouts = new DeadlineQueue<number>();
  /** Peers that let a request time out and have sent nothing since. They are skipped, so each costs only one timeout. */
  readonly #silent = new Set<string>();
  readonly #distrustedUntil = new Map<NodeId, number>();
  #requests = 0;

  constructor(step: EdgeStep, context: SelectorContext) {
    this.#step = step;
    this.#context = context;
  }

  get deadline(): number | undefined {
    return this.#timeouts.next;
  }

  get(id: number): Search | undefined {
    return this.#fetches.get(id);
  }

  /** The fetches that could supply a version of a file, newest first. */
  matching({ path, version }: { path: string; version: string }): Search[] {
    const matches = ({ want, listed, actual }: Search): boolean =>
      want.whole && want.path === path && (listed === version || actual === version);
    return [...this.#fetches.values()].filter(matches).reverse();
  }

  /** Begins a search, or after `fault` goes on to the next source. */
  find(id: number, want: EdgeWantedBytes, fault: SourceFault | undefined, waiter: Waiter): void {
    const fetch: Search = this.#fetches.get(id) ?? {
      id,
      listed: want.version,
      want,
      waiter,
      phase: { name: 'from-origin' },
      requests: 0,
      tried: new Map(),
    };
    this.#fetches.set(id, Object.assign(fetch, { want, waiter }));
    if (fetch.phase.name === 'from-edge') {
      const { peer } = fetch.phase;
      fetch.tried.set(peer, 'failed');
      if (fault === 'wrong-bytes') this.#distrust(peer);
    }
    this.#search(fetch);
  }

  end(id: number): void {
    const phase = this.#fetches.get(id)?.phase;
    this.#fetches.delete(id);
    if (phase && 'request' in phase) this.#answered(phase.peer, phase.request);
  }

  /** Ends the search of a cancelled call, so that a transfer that begins later is declined. */
  cancel(call: CallId): void {
    for (const fetch of this.#waiting.values()) if (fetch.waiter.call === call) this.end(fetch.id);
  }

  onHeard(peer: string): void {
    this.#silent.delete(peer);
  }

  onClaimReply(from: string, { id, edge, ticket }: Message<'claim-reply'>): void {
    const fetch = this.#answered(from, id);
    if (!fetch) return;
    fetch.lastClaim = { arbiter: from, ticket };
    if (edge === this.#context.id) this.#useOrigin(fetch);
    else if (this.#isUsable(edge) && fetch.tried.get(edge) !== 'failed') this.#ask(fetch, edge);
    else this.#search(fetch);
  }

  onRefuse(from: NodeId, request: number): void {
    const fetch = this.#answered(from, request);
    if (fetch) this.#search(fetch);
  }

  onOffered(edge: NodeId, request: number, transfer: number | undefined): void {
    const parked = transfer === undefined ? {} : { transfer };
    const fetch = this.#answered(edge, request);
    if (!fetch) {
      this.#step.emit({ type: 'decline', from: edge, request, ...parked });
      return;
    }
    fetch.phase = { name: 'from-edge', peer: edge };
    const checksum = this.#context.hints.find(fetch.want.path, fetch.want.version).file?.checksum;
    fetch.waiter.found({ from: 'edge', edge, request, checksum, ...parked });
  }

  /** The peer timed out, or its session ended. */
  onSilent(peer: string): void {
    this.#silent.add(peer);
    trimOldest(this.#silent, MAX_SILENT);
    for (const request of [...this.#waiting.keys()]) this.onRefuse(peer, request);
  }

  tick(): void {
    for (const request of this.#timeouts.due(this.#step.now)) {
      const phase = this.#waiting.get(request)?.phase;
      if (phase && 'request' in phase) this.onSilent(phase.peer);
    }
  }

  checkInvariants(check: InvariantCheck): void {
    let waiting = 0;
    for (const fetch of this.#fetches.values()) {
      if (!('request' in fetch.phase)) continue;
      const { request } = fetch.phase;
      waiting++;
      const willEnd = this.#waiting.get(request) === fetch && this.#timeouts.has(request);
      check.that(willEnd, 'a search that waits for a peer has a timeout', fetch.want.path);
    }
    check.that(waiting === this.#waiting.size && waiting === this.#timeouts.size, 'every request belongs to a search');
  }

  #search(fetch: Search): void {
    const { holders, file } = this.#context.hints.find(fetch.want.path, fetch.want.version);
    const untried = holders.filter((edge) => !fetch.tried.has(edge) && this.#isUsable(edge));
    const best = this.#context.neighbours.ranked.find(({ id }) => untried.includes(id))?.id ?? untried[0];
    // Where holders disagree on the content, only the origin can tell who is right.
    if (fetch.requests >= MAX_REQUESTS || (holders.length > 0 && !file)) this.#useOrigin(fetch);
    else if (best !== undefined) this.#ask(fetch, best);
    else if (fetch.want.whole) this.#claim(fetch);
    else this.#useOrigin(fetch);
  }

  #ask(fetch: Search, edge: NodeId): void {
    const { path, origin, version, start, end } = fetch.want;
    // The timeout is longer than a claim's, since the other edge may be waiting for the answer to its own claim.
    const id = this.#await(fetch, 'asking', edge, this.#step.now + this.#context.leaseMs);
    fetch.tried.set(edge, 'refused');
    this.#step.send(edge, { type: 'fetch', id, path, origin, version, start, end }, 'urgent');
  }

  #claim(fetch: Search): void {
    const { path, version } = fetch.want;
    const arbiter = this.#arbiterOf(path);
    const failedTicket = fetch.lastClaim?.arbiter === arbiter ? fetch.lastClaim.ticket : undefined;
    const id = this.#await(fetch, 'claiming', arbiter, this.#step.now + this.#context.leaseMs / 2);
    const claim = { type: 'claim', id, path, version, failedTicket } as const;
    if (arbiter === this.#context.id) this.onClaimReply(arbiter, this.claims.decide(arbiter, claim));
    else this.#step.send(arbiter, claim, 'urgent');
  }

  /** The arbiter is the first reachable directory server. Without one, it is the edge that all pick by hashing the path. */
  #arbiterOf(path: string): string {
    const { id, replica, neighbours } = this.#context;
    const answers = (peer: string): boolean => !this.#silent.has(peer);
    const score = (edge: NodeId): number => hashText(`${edge}\0${path}`);
    return (
      replica.readyServers.find(answers) ??
      neighbours.connected.filter(answers).reduce((best, edge) => (score(edge) > score(best) ? edge : best), id)
    );
  }

  #useOrigin(fetch: Search): void {
    fetch.phase = { name: 'from-origin' };
    fetch.waiter.found({ from: 'origin' });
  }

  #await(fetch: Search, name: 'claiming' | 'asking', peer: string, until: number): number {
    const request = ++this.#requests;
    fetch.requests++;
    fetch.phase = { name, peer, request };
    this.#waiting.set(request, fetch);
    this.#timeouts.set(request, until);
    return request;
  }

  #answered(peer: string, request: number): Search | undefined {
    const fetch = this.#waiting.get(request);
    if (!fetch || !('request' in fetch.phase) || fetch.phase.peer !== peer) return undefined;
    this.#waiting.delete(request);
    this.#timeouts.delete(request);
    return fetch;
  }

  #distrust(edge: NodeId): void {
    for (const [other, until] of this.#distrustedUntil)
      if (until <= this.#step.now) this.#distrustedUntil.delete(other);
    this.#distrustedUntil.set(edge, this.#step.now + DISTRUST_LEASES * this.#context.leaseMs);
  }

  #isUsable(edge: NodeId): boolean {
    return !this.#silent.has(edge) && this.#step.now >= (this.#distrustedUntil.get(edge) ?? this.#step.now);
  }
}
