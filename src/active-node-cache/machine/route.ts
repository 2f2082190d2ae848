import type { NodeId } from '../../core/adapters.js';
import type { LinkInput } from '../../core/inputs.js';
import type { LinkOutput } from '../../core/outputs.js';
import { Leases } from '../../link/leases.js';
import type { LeaseMessage } from '../../link/messages.js';
import type { MessageNamed } from '../messages.js';
import type { Turn } from './inputs.js';

const PAST = Number.NEGATIVE_INFINITY;
/** A grant is worked out as now + (limit − now), which may round to just above the limit. */
const ROUNDING_MS = 1e-4;

interface RouteOptions {
  readonly server: NodeId;
  /** Whether the server is on this node, which then needs no lease. */
  readonly local: boolean;
  readonly leaseMs: number;
  nextId(): number;
}

/**
 * This node's place in one server's tree: the lease that it holds from above, and those that it grants below.
 * Each server has its own, because a neighbour may be upstream for one server and downstream for another.
 */
export class Route {
  readonly server: NodeId;
  readonly local: boolean;
  readonly #options: RouteOptions;
  readonly #leases: Leases;
  #upstream: NodeId | undefined;
  /** A route may be forgotten and made again, so its requests travel under ids that the node never repeats. */
  #asked: { readonly id: number; readonly sentAs: number } | undefined;

  constructor(turn: Turn, options: RouteOptions) {
    this.server = options.server;
    this.local = options.local;
    this.#options = options;
    this.#leases = new Leases(options.leaseMs, options.server);
    this.#limitGrants(turn);
  }

  get deadline(): number | undefined {
    return this.#leases.deadline;
  }

  /** The neighbour whose lease covers this node's copies. */
  get upstream(): NodeId | undefined {
    return this.#upstream;
  }

  /** Copies may be served while the time is below this. */
  get freshUntil(): number {
    if (this.local) return Number.POSITIVE_INFINITY;
    return this.#upstream === undefined ? PAST : this.#leases.heldUntil(this.#upstream);
  }

  grantedUntil(peer: NodeId): number {
    return this.#leases.grantedUntil(peer);
  }

  /** A lease granted under an earlier upstream may outlast the present one, whose server would not wait for it. */
  mayLendTo(peer: NodeId): boolean {
    return this.grantedUntil(peer) <= this.freshUntil + ROUNDING_MS;
  }

  /** Holds a lease from `upstream`. Copies that came from another neighbour must have been dropped. */
  attach(turn: Turn, upstream: NodeId): void {
    // A neighbour that had no lease to share may since have forgotten the request.
    const unanswered = turn.now - (this.#leases.askedAt(upstream) ?? turn.now) > this.#options.leaseMs;
    if (upstream === this.#upstream && !unanswered) return;
    // Not a word to the old upstream: it must go on waiting for the copies below this node.
    if (this.#upstream !== undefined) this.#leases.release(this.#upstream);
    this.#upstream = upstream;
    this.#leases.hold(turn.now, upstream, this.#outbox(turn));
    this.#limitGrants(turn);
  }

  /** Tells the upstream neighbour not to wait for this node. No copy may be in use at it or below it. */
  detach(turn: Turn): void {
    if (this.#upstream !== undefined) this.#leases.release(this.#upstream, turn.out);
    this.#upstream = undefined;
    this.#limitGrants(turn);
  }

  /** Sends an invalidation that no renewal can overtake. */
  revoke(turn: Turn, peer: NodeId, message: MessageNamed<'invalidate'>): void {
    this.#leases.revoke(peer, message, turn.out);
  }

  handle(turn: Turn, input: LinkInput<LeaseMessage>): void {
    const before = this.freshUntil;
    if (input.type !== 'message' || input.message.type !== 'lease-grant') {
      this.#leases.handle(turn.now, input, this.#outbox(turn));
    } else if (input.message.id === this.#asked?.sentAs) {
      const message = { ...input.message, id: this.#asked.id };
      this.#leases.handle(turn.now, { ...input, message }, turn.out);
    }
    if (this.freshUntil !== before) this.#limitGrants(turn);
  }

  #limitGrants({ now, out }: Turn): void {
    this.#leases.limitGrants(now, this.freshUntil, out);
  }

  #outbox({ out }: Turn): { push(output: LinkOutput<LeaseMessage>): unknown } {
    return {
      push: (output) => {
        if (output.type !== 'send' || output.message.type !== 'lease-request') return out.push(output);
        this.#asked = { id: output.message.id, sentAs: this.#options.nextId() };
        return out.push({ ...output, message: { ...output.message, id: this.#asked.sentAs } });
      },
    };
  }
}
