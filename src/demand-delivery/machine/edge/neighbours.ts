import type { NodeId } from '../../../core/adapters.js';
import { DeadlineQueue } from '../../../core/deadline-queue.js';
import type { RankedEdge } from '../../api.js';
import { type Message, sendUrgently } from '../../messages.js';
import type { EdgeOutput } from './inputs.js';

const HELLO_EVERY_LEASES = 2;
/** The weight of a new sample in the smoothed round trip. */
const SAMPLE_WEIGHT = 0.25;

interface Neighbour {
  connected: boolean;
  hello?: { readonly id: number; readonly sentAt: number };
  measured?: RankedEdge;
}

/** The other edges: which there are, which are in reach, and how near and how busy each is. */
export class Neighbours {
  readonly #self: { readonly id: NodeId; readonly url?: string };
  readonly #leaseMs: number;
  /** A directory server's last roster still counts once it is gone, so that the edges can go on without it. */
  readonly #rosters = new Map<string, readonly NodeId[]>();
  readonly #edges = new Map<NodeId, Neighbour>();
  readonly #nextHellos = new DeadlineQueue<NodeId>();
  readonly #unanswered = new Map<NodeId, { id: number; receivedAt: number }>();
  #hellos = 0;

  constructor(self: { readonly id: NodeId; readonly url?: string }, leaseMs: number) {
    this.#self = self;
    this.#leaseMs = leaseMs;
  }

  get deadline(): number | undefined {
    return this.#nextHellos.next;
  }

  get connected(): NodeId[] {
    return [...this.#edges].flatMap(([id, { connected }]) => (connected ? [id] : []));
  }

  /** Those that have answered, best first. */
  get ranked(): RankedEdge[] {
    return [...this.#edges.values()].flatMap(({ measured }) => measured ?? []).sort(compareEdges);
  }

  onRoster(now: number, server: string, edges: readonly NodeId[], out: EdgeOutput[]): void {
    this.#rosters.set(server, edges);
    for (const id of edges) if (id !== this.#self.id && !this.#edges.has(id)) this.#greet(now, id, out);
  }

  onUp(now: number, id: NodeId, out: EdgeOutput[]): void {
    // A hello that had to wait for the session says nothing about the round trip, so this one takes its place.
    this.#greet(now, id, out).connected = true;
  }

  onReset(now: number, id: NodeId): void {
    this.#unanswered.delete(id);
    this.#edges.set(id, { connected: false });
    this.#nextHellos.set(id, now + this.#leaseMs / 10);
  }

  tick(now: number, out: EdgeOutput[]): void {
    for (const id of this.#nextHellos.due(now)) {
      const listed = [...this.#rosters.values()].some((edges) => edges.includes(id));
      if (listed || this.#edges.get(id)?.connected) this.#greet(now, id, out);
      else this.#edges.delete(id);
    }
  }

  onHello(now: number, from: NodeId, id: number, out: EdgeOutput[]): void {
    this.#unanswered.set(from, { id, receivedAt: now });
    out.push({ type: 'sample' });
  }

  onSampled(now: number, users: number, load: number, out: EdgeOutput[]): void {
    const { url } = this.#self;
    for (const [to, { id, receivedAt }] of this.#unanswered) {
      out.push(sendUrgently(to, { type: 'hello-reply', id, delayMs: now - receivedAt, users, load, url }));
    }
    this.#unanswered.clear();
  }

  onReply(now: number, from: NodeId, { id, delayMs, users, load, url }: Message<'hello-reply'>): void {
    const edge = this.#edges.get(from);
    if (edge?.hello?.id !== id) return;
    const sampleMs = Math.max(0, now - edge.hello.sentAt - delayMs);
    const beforeMs = edge.measured?.roundTripMs ?? sampleMs;
    const roundTripMs = beforeMs + SAMPLE_WEIGHT * (sampleMs - beforeMs);
    edge.measured = { id: from, ...(url === undefined ? {} : { url }), roundTripMs, users, load };
    edge.hello = undefined;
    this.#nextHellos.set(from, now + HELLO_EVERY_LEASES * this.#leaseMs);
  }

  /** Either the reply or a reset follows, and each sets the time of the next hello. */
  #greet(now: number, id: NodeId, out: EdgeOutput[]): Neighbour {
    const edge = this.#edges.get(id) ?? { connected: false };
    edge.hello = { id: ++this.#hellos, sentAt: now };
    this.#edges.set(id, edge);
    this.#nextHellos.delete(id);
    out.push(sendUrgently(id, { type: 'hello', id: edge.hello.id }));
    return edge;
  }
}

/** The nearer edge; or, of two within the same millisecond, the less busy. */
export function compareEdges(a: RankedEdge, b: RankedEdge): number {
  return Math.round(a.roundTripMs) - Math.round(b.roundTripMs) || a.users - b.users || a.load - b.load;
}
