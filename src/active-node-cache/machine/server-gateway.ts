import type { NodeId } from '../../core/adapters.js';
import { DeadlineQueue } from '../../core/deadline-queue.js';
import { CoveyError, show } from '../../core/errors.js';
import type { CallId } from '../../core/inputs.js';
import { earlier } from '../../core/machine.js';
import { MAX_OPEN_UPDATES } from '../limits.js';
import { type CheckedProtocol, decodeBody, encodeBody } from './checked-protocol.js';
import type { Copies } from './copies.js';
import type { Entry, Reusable } from './entry.js';
import { type Failure, failureOf } from './failure.js';
import type { Turn } from './inputs.js';
import type { KeyScope, UpdateOutcome } from './path-protocol.js';
import type { Routes } from './routes.js';
import { type UpdateBarrier, UpdateBarriers } from './update-barriers.js';

export type Answer =
  | { readonly kind: 'failed'; readonly failure: Failure }
  | { readonly kind: 'private'; readonly body: Uint8Array }
  /** `spread` nodes may keep it, starting with this one. */
  | { readonly kind: 'reusable'; readonly reply: Reusable; readonly spread: number; readonly paths: readonly string[] };

interface ServerGatewayOptions<Request, Reply> {
  readonly id: NodeId;
  readonly strict: boolean;
  readonly spread: number;
  readonly doubtMs: number;
  readonly timeoutMs: number;
  /** When the leases that an earlier run of this node granted have all ended. */
  readonly graceEndsAt: number;
  readonly protocol: CheckedProtocol<Request, Reply>;
  readonly copies: Copies;
  readonly routes: Routes;
  finish(turn: Turn<Request>, job: number, result: Answer): void;
}

interface Lookup<Request> {
  readonly request: Request;
  /** Undefined where the reply is not to be reused. */
  readonly key: string | undefined;
  readonly startedAt: number;
}

interface Update<Request> {
  readonly request: Request;
  readonly call: CallId | undefined;
  readonly changes: readonly KeyScope[];
  phase: 'clearing' | 'serving';
  barrier: UpdateBarrier | undefined;
}

/**
 * Stands between the tree and the local server. Links keep order, so this is the only place where a reply can cross an
 * invalidation, and the only one that has to know what an update means.
 */
export class ServerGateway<Request, Reply> {
  readonly #options: ServerGatewayOptions<Request, Reply>;
  readonly #lookups = new Map<number, Lookup<Request>>();
  readonly #updates = new Map<number, Update<Request>>();
  readonly #barriers = new UpdateBarriers();
  readonly #doubts = new DeadlineQueue<UpdateBarrier>();
  readonly #heldForGrace = new DeadlineQueue<(turn: Turn<Request>) => void>();

  constructor(options: ServerGatewayOptions<Request, Reply>) {
    this.#options = options;
  }

  get deadline(): number | undefined {
    return earlier(this.#doubts.next, this.#heldForGrace.next);
  }

  submit(turn: Turn<Request>, job: number, body: Uint8Array, claimedKey: string | undefined, call?: CallId): void {
    try {
      const request = decodeBody<Request>(body);
      const { key, changes } = this.#options.protocol.intent(request);
      if (changes.length > 0)
        this.#startUpdate(turn, job, { request, call, changes, phase: 'clearing', barrier: undefined });
      // Relays file a reply under the key that its request claimed, so a wrong claim must not be reusable.
      else this.#startLookup(turn, job, request, key === claimedKey ? key : undefined, call);
    } catch (error) {
      this.#fail(turn, job, 'could not take the request', error);
    }
  }

  /** The server has changed by another way. Calls back when that is as visible as the freshness promises. */
  invalidate(turn: Turn<Request>, scope: KeyScope, then: (turn: Turn<Request>) => void): void {
    this.#lift(this.#barriers.raise([scope]));
    const outstanding = this.#dropCopies(turn, [scope]);
    if (this.#options.strict) this.#whenClear(turn, outstanding, then);
    else then(turn);
  }

  onServed(turn: Turn<Request>, job: number, reply: Reply): void {
    const update = this.#updates.get(job);
    const lookup = this.#lookups.get(job);
    let result: Answer;
    try {
      if (update) this.#endUpdate(turn, job, this.#options.protocol.outcome(reply, update.request));
      result = this.#resultOf(turn, job, reply, lookup);
    } catch (error) {
      this.onFailed(turn, job, error, 'gave a reply that cannot be used');
      return;
    }
    this.#lookups.delete(job);
    this.#options.finish(turn, job, result);
  }

  onFailed(turn: Turn<Request>, job: number, error: unknown, what = 'failed'): void {
    this.#lookups.delete(job);
    this.#endUpdate(turn, job, 'unknown');
    this.#fail(turn, job, what, error);
  }

  /** Nobody waits for the job any more. */
  abandon(turn: Turn<Request>, job: number): void {
    this.#lookups.delete(job);
    const update = this.#updates.get(job);
    if (update?.phase === 'clearing') this.#endUpdate(turn, job, 'refused');
    // The server may apply it at any moment, and tell nobody.
    else if (update) this.#raiseBarrier(turn, update);
  }

  onTick(turn: Turn<Request>): void {
    for (const barrier of this.#doubts.due(turn.now)) this.#lift(barrier);
    for (const then of this.#heldForGrace.due(turn.now)) then(turn);
  }

  #startLookup(turn: Turn<Request>, job: number, request: Request, key: string | undefined, call?: CallId): void {
    this.#lookups.set(job, { request, key, startedAt: this.#barriers.moment });
    turn.out.push({ type: 'serve', job, request, call });
  }

  #resultOf(turn: Turn, job: number, reply: Reply, lookup: Lookup<Request> | undefined): Answer {
    const { protocol, strict, spread } = this.#options;
    const body = encodeBody(reply);
    const reuse = lookup?.key === undefined ? undefined : protocol.reuse(lookup.key, reply, lookup.request);
    if (!lookup || !reuse) return { kind: 'private', body };
    const { lifetimeMs, paths } = reuse;
    const crossed = this.#barriers.coveredSince(lookup.startedAt, paths);
    const reusable = { body, bornAt: turn.now, lifetimeMs, stamp: job, strict };
    return { kind: 'reusable', reply: reusable, spread: crossed ? 0 : spread, paths };
  }

  #startUpdate(turn: Turn<Request>, job: number, update: Update<Request>): void {
    const { strict, graceEndsAt, timeoutMs } = this.#options;
    if (strict && turn.now + timeoutMs <= graceEndsAt) {
      const wait = `its node has just started, and holds strict updates for ${Math.ceil(graceEndsAt - turn.now)} ms more`;
      const advice = 'Nothing was changed. Try again then, or set timeoutMs above leaseMs.';
      throw new CoveyError('UNAVAILABLE', `${wait}, which is beyond timeoutMs. ${advice}`);
    }
    if (Math.max(this.#updates.size, this.#doubts.size) >= MAX_OPEN_UPDATES) {
      throw new CoveyError('OVERLOADED', `${MAX_OPEN_UPDATES} updates are unfinished or in doubt. Try again later.`);
    }
    this.#updates.set(job, update);
    const serve = ({ out }: Turn<Request>): void => {
      if (!this.#updates.has(job)) return;
      update.phase = 'serving';
      out.push({ type: 'serve', job, request: update.request, call: update.call });
    };
    if (strict) this.#whenClear(turn, this.#raiseBarrier(turn, update), serve);
    else serve(turn);
  }

  #endUpdate(turn: Turn, job: number, outcome: UpdateOutcome): void {
    const update = this.#updates.get(job);
    if (!update) return;
    this.#updates.delete(job);
    if (outcome !== 'refused') this.#raiseBarrier(turn, update);
    if (!update.barrier) return;
    if (outcome === 'unknown') this.#doubts.set(update.barrier, turn.now + this.#options.doubtMs);
    else this.#lift(update.barrier);
  }

  /** Drops what the update may change, and keeps it from being cached again until the barrier is lowered. */
  #raiseBarrier(turn: Turn, update: Update<Request>): Entry[] {
    if (update.barrier) return [];
    update.barrier = this.#barriers.raise(update.changes);
    return this.#dropCopies(turn, update.changes);
  }

  #dropCopies(turn: Turn, scopes: readonly KeyScope[]): Entry[] {
    const { routes, copies, id } = this.#options;
    const route = routes.find(id);
    return route ? copies.invalidate(turn, route, scopes) : [];
  }

  #lift(barrier: UpdateBarrier): void {
    this.#barriers.lift(barrier);
    if (this.#lookups.size === 0) this.#barriers.forgetLifted();
  }

  /** A node cannot tell its first start from a restart, after which unknown nodes may hold anything for a lease. */
  #whenClear(turn: Turn<Request>, outstanding: readonly Entry[], then: (turn: Turn<Request>) => void): void {
    const { copies, graceEndsAt } = this.#options;
    copies.recalls.whenGone(turn, outstanding, (later) => {
      if (later.now >= graceEndsAt) then(later as Turn<Request>);
      else this.#heldForGrace.set(then, graceEndsAt);
    });
  }

  #fail(turn: Turn<Request>, job: number, what: string, error: unknown): void {
    const failure = failureOf(`the server ${show(this.#options.id)} ${what}`, error);
    this.#options.finish(turn, job, { kind: 'failed', failure });
  }
}
