import type { NodeId } from '../../../core/adapters.js';
import { DeadlineQueue } from '../../../core/deadline-queue.js';
import { hashText } from '../../../core/hash.js';
import { trimOldest } from '../../../core/recency.js';
import { type Message, sendUrgently } from '../../messages.js';
import { Claims } from '../claims.js';
import type { Hints } from './hints.js';
import type { EdgeCommand, EdgeFetchSource, EdgeOutput, EdgeWantedBytes } from './inputs.js';
import type { Neighbours } from './neighbours.js';
import type { Replica } from './replica.js';

/** After this many claims and requests, a fetch goes to the origin. */
const MAX_REQUESTS = 16;
const DISTRUST_LEASES = 12;
/** Peers that have gone for good are never heard again. Forgetting one that is still named costs a single wait. */
const MAX_SILENT = 4096;

type Phase =
  | { readonly name: 'claiming' | 'asking'; readonly peer: string; readonly request: number }
  | { readonly name: 'from-edge'; readonly peer: NodeId }
  | { readonly name: 'from-origin' };

interface Fetch {
  readonly id: number;
  /** The version that was first asked for. */
  readonly listed: string;
  /** The version that is coming, once the source has said so. */
  actual?: string;
  want: EdgeWantedBytes;
  call: number;
  phase: Phase;
  requests: number;
  /** One that refused may be asked again if an arbiter names it. One that failed may not. */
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
  readonly #context: SelectorContext;
  readonly #fetches = new Map<number, Fetch>();
  /** The fetches that wait for an answer, by request. */
  readonly #waiting = new Map<number, Fetch>();
  readonly #timeouts = new DeadlineQueue<number>();
  /** Peers that let a request time out and have not been heard since, so that only one fetch waits for each. */
  readonly #silent = new Set<string>();
  readonly #distrustedUntil = new Map<NodeId, number>();
  #requests = 0;

  constructor(context: SelectorContext) {
    this.#context = context;
  }

  get deadline(): number | undefined {
    return this.#timeouts.next;
  }

  get(id: number): Fetch | undefined {
    return this.#fetches.get(id);
  }

  /** The fetches that could supply a version of a file, newest first. */
  matching({ path, version }: { path: string; version: string }): Fetch[] {
    const matches = ({ want, listed, actual }: Fetch): boolean =>
      want.whole && want.path === path && (listed === version || actual === version);
    return [...this.#fetches.values()].filter(matches).reverse();
  }

  find(now: number, input: Extract<EdgeCommand, { type: 'find-source' }>, out: EdgeOutput[]): void {
    const { fetch: id, call, want, fault } = input;
    const fetch: Fetch = this.#fetches.get(id) ?? {
      id,
      listed: want.version,
      want,
      call,
      phase: { name: 'from-origin' },
      requests: 0,
      tried: new Map(),
    };
    this.#fetches.set(id, Object.assign(fetch, { want, call }));
    if (fetch.phase.name === 'from-edge') {
      const { peer } = fetch.phase;
      fetch.tried.set(peer, 'failed');
      if (fault === 'wrong-bytes') this.#distrust(now, peer);
    }
    this.#search(now, fetch, out);
  }

  end(id: number): void {
    const phase = this.#fetches.get(id)?.phase;
    this.#fetches.delete(id);
    if (phase && 'request' in phase) this.#answered(phase.peer, phase.request);
  }

  /** A transfer that begins after its fetch stopped waiting must be declined, not handed over. */
  cancel(call: number): void {
    for (const fetch of this.#waiting.values()) if (fetch.call === call) this.end(fetch.id);
  }

  onHeard(peer: string): void {
    this.#silent.delete(peer);
  }

  onClaimReply(now: number, from: string, { id, edge, ticket }: Message<'claim-reply'>, out: EdgeOutput[]): void {
    const fetch = this.#answered(from, id);
    if (!fetch) return;
    fetch.lastClaim = { arbiter: from, ticket };
    if (edge === this.#context.id) this.#useOrigin(fetch, out);
    else if (this.#isUsable(now, edge) && fetch.tried.get(edge) !== 'failed') this.#ask(now, fetch, edge, out);
    else this.#search(now, fetch, out);
  }

  onRefuse(now: number, from: NodeId, request: number, out: EdgeOutput[]): void {
    const fetch = this.#answered(from, request);
    if (fetch) this.#search(now, fetch, out);
  }

  onOffered(edge: NodeId, request: number, out: EdgeOutput[]): void {
    const fetch = this.#answered(edge, request);
    if (!fetch) {
      out.push({ type: 'decline', from: edge, request });
      return;
    }
    fetch.phase = { name: 'from-edge', peer: edge };
    const checksum = this.#context.hints.find(fetch.want.path, fetch.want.version).file?.checksum;
    out.push({
      type: 'resolve',
      call: fetch.call,
      value: { from: 'edge', edge, request, checksum } as EdgeFetchSource,
    });
  }

  /** The peer timed out, or its session ended. */
  onSilent(now: number, peer: string, out: EdgeOutput[]): void {
    this.#silent.add(peer);
    trimOldest(this.#silent, MAX_SILENT);
    for (const request of [...this.#waiting.keys()]) this.onRefuse(now, peer, request, out);
  }

  tick(now: number, out: EdgeOutput[]): void {
    for (const request of this.#timeouts.due(now)) {
      const phase = this.#waiting.get(request)?.phase;
      if (phase && 'request' in phase) this.onSilent(now, phase.peer, out);
    }
  }

  #search(now: number, fetch: Fetch, out: EdgeOutput[]): void {
    const { holders, file } = this.#context.hints.find(fetch.want.path, fetch.want.version);
    const untried = holders.filter((edge) => !fetch.tried.has(edge) && this.#isUsable(now, edge));
    const best = this.#context.neighbours.ranked.find(({ id }) => untried.includes(id))?.id ?? untried[0];
    // Where holders disagree on the content, only the origin can tell who is right.
    if (fetch.requests >= MAX_REQUESTS || (holders.length > 0 && !file)) this.#useOrigin(fetch, out);
    else if (best !== undefined) this.#ask(now, fetch, best, out);
    else if (fetch.want.whole) this.#claim(now, fetch, out);
    else this.#useOrigin(fetch, out);
  }

  #ask(now: number, fetch: Fetch, edge: NodeId, out: EdgeOutput[]): void {
    const { path, origin, version, start, end } = fetch.want;
    // Longer than a claim may take, since the other edge may be waiting for the answer to its own.
    const id = this.#await(fetch, 'asking', edge, now + this.#context.leaseMs);
    fetch.tried.set(edge, 'refused');
    out.push(sendUrgently(edge, { type: 'fetch', id, path, origin, version, start, end }));
  }

  #claim(now: number, fetch: Fetch, out: EdgeOutput[]): void {
    const { path, version } = fetch.want;
    const arbiter = this.#arbiterOf(path);
    const failedTicket = fetch.lastClaim?.arbiter === arbiter ? fetch.lastClaim.ticket : undefined;
    const id = this.#await(fetch, 'claiming', arbiter, now + this.#context.leaseMs / 2);
    const claim = { type: 'claim', id, path, version, failedTicket } as const;
    if (arbiter === this.#context.id) this.onClaimReply(now, arbiter, this.claims.decide(arbiter, claim), out);
    else out.push(sendUrgently(arbiter, claim));
  }

  /** The first directory server in reach. Without one, the edge that every edge picks by hashing the path. */
  #arbiterOf(path: string): string {
    const { id, replica, neighbours } = this.#context;
    const answers = (peer: string): boolean => !this.#silent.has(peer);
    const score = (edge: NodeId): number => hashText(`${edge}\0${path}`);
    return (
      replica.readyServers.find(answers) ??
      neighbours.connected.filter(answers).reduce((best, edge) => (score(edge) > score(best) ? edge : best), id)
    );
  }

  #useOrigin(fetch: Fetch, out: EdgeOutput[]): void {
    fetch.phase = { name: 'from-origin' };
    out.push({ type: 'resolve', call: fetch.call, value: { from: 'origin' } as EdgeFetchSource });
  }

  #await(fetch: Fetch, name: 'claiming' | 'asking', peer: string, until: number): number {
    const request = ++this.#requests;
    fetch.requests++;
    fetch.phase = { name, peer, request };
    this.#waiting.set(request, fetch);
    this.#timeouts.set(request, until);
    return request;
  }

  #answered(peer: string, request: number): Fetch | undefined {
    const fetch = this.#waiting.get(request);
    if (!fetch || !('request' in fetch.phase) || fetch.phase.peer !== peer) return undefined;
    this.#waiting.delete(request);
    this.#timeouts.delete(request);
    return fetch;
  }

  #distrust(now: number, edge: NodeId): void {
    for (const [other, until] of this.#distrustedUntil) if (until <= now) this.#distrustedUntil.delete(other);
    this.#distrustedUntil.set(edge, now + DISTRUST_LEASES * this.#context.leaseMs);
  }

  #isUsable(now: number, edge: NodeId): boolean {
    return !this.#silent.has(edge) && now >= (this.#distrustedUntil.get(edge) ?? now);
  }
}
