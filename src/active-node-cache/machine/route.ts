import type { NodeId } from '../../core/adapters.js';
import type { LinkInput } from '../../core/inputs.js';
import type { LinkOutput } from '../../core/outputs.js';
import { Leases } from '../../link/leases.js';
import type { LeaseMessage } from '../../link/messages.js';
import type { MessageNamed } from '../messages.js';
import type { LinkStep } from './outputs.js';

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
 * This node's place in one server's tree: the lease that it holds from upstream, and those that it grants downstream.
 * Each server has its own route, because a neighbour may be upstream for one server and downstream for another.
 */
export class Route {
  readonly server: NodeId;
  readonly local: boolean;
  readonly #options: RouteOptions;
  readonly #leases: Leases;
  #upstream: NodeId | undefined;
  /**
   * The pending lease request: its `id` in `Leases`, and the id under which it was sent. `Leases` counts from 1, and a route
   * may be forgotten and made again. A late grant for the old route's request 1 would then pass for an answer to the new
   * route's, and give a lease that ends too late. So requests are sent under ids that the node never repeats.
   */
  #asked: { readonly id: number; readonly sentAs: number } | undefined;

  constructor(step: LinkStep, options: RouteOptions) {
    this.server = options.server;
    this.local = options.local;
    this.#options = options;
    this.#leases = new Leases(options.leaseMs, options.server);
    this.#limitGrants(step);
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

  /**
   * Whether the lease of `peer` ends no later than this node's own. After a change of upstream it may not: this node granted
   * a lease until 10 under the old neighbour, and holds one until 8 from the new. If both are then cut off, an update goes
   * ahead at 8, while `peer` would serve a copy until 10.
   */
  mayLendTo(peer: NodeId): boolean {
    return this.grantedUntil(peer) <= this.freshUntil + ROUNDING_MS;
  }

  /** Holds a lease from `upstream`. Copies that came from another neighbour must have been dropped. */
  attach(step: LinkStep, upstream: NodeId): void {
    // A neighbour without a lease of its own defers our request, and loses it if it forgets the idle route. So ask again.
    const unanswered = step.now - (this.#leases.askedAt(upstream) ?? step.now) > this.#options.leaseMs;
    if (upstream === this.#upstream && !unanswered) return;
    // No `lease-release` is sent. The old upstream would stop waiting for this node, while nodes downstream may still be
    // serving copies that came from it.
    if (this.#upstream !== undefined) this.#leases.release(this.#upstream);
    this.#upstream = upstream;
    this.#leases.hold(step.now, upstream, this.#outbox(step));
    this.#limitGrants(step);
  }

  /** Tells the upstream neighbour not to wait for this node. No copy may be in use here or downstream. */
  detach(step: LinkStep): void {
    if (this.#upstream !== undefined) this.#leases.release(this.#upstream, step.out);
    this.#upstream = undefined;
    this.#limitGrants(step);
  }

  /** Sends an invalidation that no renewal can overtake. */
  revoke(step: LinkStep, peer: NodeId, message: MessageNamed<'invalidate'>): void {
    this.#leases.revoke(peer, message, step.out);
  }

  handle(step: LinkStep, input: LinkInput<LeaseMessage>): void {
    const before = this.freshUntil;
    if (input.type !== 'message' || input.message.type !== 'lease-grant') {
      this.#leases.handle(step.now, input, this.#outbox(step));
    } else if (input.message.id === this.#asked?.sentAs) {
      const message = { ...input.message, id: this.#asked.id };
      this.#leases.handle(step.now, { ...input, message }, step.out);
    }
    if (this.freshUntil !== before) this.#limitGrants(step);
  }

  /** No lease that this node grants from now on outlasts the one that it holds. */
  #limitGrants({ now, out }: LinkStep): void {
    this.#leases.limitGrants(now, this.freshUntil, out);
  }

  /** The step's outputs, with the id of each lease request replaced: see `#asked`. */
  #outbox({ out }: LinkStep): { push(output: LinkOutput<LeaseMessage>): unknown } {
    return {
      push: (output) => {
        if (output.type !== 'send' || output.message.type !== 'lease-request') return out.push(output);
        this.#asked = { id: output.message.id, sentAs: this.#options.nextId() };
        return out.push({ ...output, message: { ...output.message, id: this.#asked.sentAs } });
      },
    };
  }
}
