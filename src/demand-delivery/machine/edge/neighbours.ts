import type { NodeId } from '../../../core/adapters.js';
import { DeadlineQueue } from '../../../core/deadline-queue.js';
import type { Message } from '../../messages.js';
import type { RankedEdge } from '../status.js';
import type { EdgeStep } from './outputs.js';

const HELLO_EVERY_LEASES = 2;
/** The weight of a new sample in the smoothed round trip. */
const SAMPLE_WEIGHT = 0.25;

interface Neighbour {
  connected: boolean;
  hello?: { readonly id: number; readonly sentAt: number };
  measured?: RankedEdge;
}

/** The other edges: which there are, which are reachable, and how near and how busy each is. */
export class Neighbours {
  readonly #step: EdgeStep;
  readonly #self: { readonly id: NodeId; readonly url?: string };
  readonly #leaseMs: number;
  /** Each directory server's last list of edges. It is kept when the server is lost, so the edges can go on without one. */
  readonly #rosters = new Map<string, readonly NodeId[]>();
  readonly #edges = new Map<NodeId, Neighbour>();
  readonly #nextHellos = new DeadlineQueue<NodeId>();
  readonly #unanswered = new Map<NodeId, { id: number; receivedAt: number }>();
  #hellos = 0;

  constructor(step: EdgeStep, self: { readonly id: NodeId; readonly url?: string }, leaseMs: number) {
    this.#step = step;
    this.#self = self;
    this.#leaseMs = leaseMs;
  }

  get deadline(): number | undefined {
    return this.#nextHellos.next;
  }

  get connected(): NodeId[] {
    return [...this.#edges].flatMap(([id, { connected }]) => (connected ? [id] : []));
  }

  /** The edges that have answered a hello, best first. */
  get ranked(): RankedEdge[] {
    return [...this.#edges.values()].flatMap(({ measured }) => measured ?? []).sort(compareEdges);
  }

  onRoster(server: string, edges: readonly NodeId[]): void {
    this.#rosters.set(server, edges);
    for (const id of edges) if (id !== this.#self.id && !this.#edges.has(id)) this.#greet(id);
  }

  onUp(id: NodeId): void {
    // A hello that was queued before the session began would measure that wait too, so a new hello replaces it.
    this.#greet(id).connected = true;
  }

  onReset(id: NodeId): void {
    this.#unanswered.delete(id);
    this.#edges.set(id, { connected: false });
    this.#nextHellos.set(id, this.#step.now + this.#leaseMs / 10);
  }

  tick(): void {
    for (const id of this.#nextHellos.due(this.#step.now)) {
      const listed = [...this.#rosters.values()].some((edges) => edges.includes(id));
      if (listed || this.#edges.get(id)?.connected) this.#greet(id);
      else this.#edges.delete(id);
    }
  }

  onHello(from: NodeId, id: number): void {
    this.#unanswered.set(from, { id, receivedAt: this.#step.now });
    this.#step.emit({ type: 'sample' });
  }

  onSampled(users: number, load: number): void {
    const { url } = this.#self;
    for (const [to, { id, receivedAt }] of this.#unanswered) {
      this.#step.send(
        to,
        { type: 'hello-reply', id, delayMs: this.#step.now - receivedAt, users, load, url },
        'urgent',
      );
    }
    this.#unanswered.clear();
  }

  onReply(from: NodeId, { id, delayMs, users, load, url }: Message<'hello-reply'>): void {
    const edge = this.#edges.get(from);
    if (edge?.hello?.id !== id) return;
    const sampleMs = Math.max(0, this.#step.now - edge.hello.sentAt - delayMs);
    const beforeMs = edge.measured?.roundTripMs ?? sampleMs;
    const roundTripMs = beforeMs + SAMPLE_WEIGHT * (sampleMs - beforeMs);
    edge.measured = { id: from, ...(url === undefined ? {} : { url }), roundTripMs, users, load };
    edge.hello = undefined;
    this.#nextHellos.set(from, this.#step.now + HELLO_EVERY_LEASES * this.#leaseMs);
  }

  /** Sends a hello. Either its reply or a reset follows, and each of those schedules the next hello. */
  #greet(id: NodeId): Neighbour {
    const edge = this.#edges.get(id) ?? { connected: false };
    edge.hello = { id: ++this.#hellos, sentAt: this.#step.now };
    this.#edges.set(id, edge);
    this.#nextHellos.delete(id);
    this.#step.send(id, { type: 'hello', id: edge.hello.id }, 'urgent');
    return edge;
  }
}

/** The nearer edge; or, of two within the same millisecond, the less busy. */
export function compareEdges(a: RankedEdge, b: RankedEdge): number {
  return Math.round(a.roundTripMs) - Math.round(b.roundTripMs) || a.users - b.users || a.load - b.load;
}
