import { assertNever, type InvariantCheck } from '../../core/assert.js';
import { CoveyError, show } from '../../core/errors.js';
import type { CallId } from '../../core/inputs.js';
import { Tasks } from '../../core/tasks.js';
import { MAX_OPEN_UPDATES } from '../limits.js';
import { type CheckedProtocol, decodeBody, encodeBody } from './checked-protocol.js';
import type { Copies } from './copies.js';
import type { Entry } from './entry.js';
import { failureOf } from './failure.js';
import type { Answer } from './flights.js';
import type { ActiveNodeCommand } from './inputs.js';
import type { ActiveNodeStep } from './outputs.js';
import type { KeyScope, UpdateOutcome } from './path-protocol.js';
import type { Routes } from './routes.js';
import type { CheckedSettings } from './settings.js';
import type { Tuner } from './tuning.js';
import { type UpdateBarrier, UpdateBarriers } from './update-barriers.js';

interface ServerGatewayParts<Request, Reply> {
  readonly settings: CheckedSettings<Request, Reply>;
  readonly protocol: CheckedProtocol<Request, Reply>;
  readonly tuner: Tuner;
  readonly copies: Copies;
  readonly routes: Routes;
  /** Hands the answer to the flight that was given to `submit`. */
  finish(step: ActiveNodeStep<Request, Reply>, flight: number, answer: Answer): void;
}

type Served<Reply> = Extract<ActiveNodeCommand<never, Reply>, { job: number }>;
/** How a `serve` task ends. The gateway itself ends a lookup's task as `abandoned`, so as not to keep it for ever. */
type ServeResult<Reply> = Served<Reply> | { readonly type: 'abandoned' };

interface Submitted<Request> {
  readonly flight: number;
  readonly request: Request;
  /** The call that the request is for, if that is one call and was made on this node. */
  readonly call: CallId | undefined;
}

/** A request that changes nothing. */
interface Lookup<Request> extends Submitted<Request> {
  /** Undefined if the reply is not to be reused. */
  readonly key: string | undefined;
  /** `UpdateBarriers.epoch` when the server was asked. */
  readonly epoch: number;
}

interface Update<Request> extends Submitted<Request> {
  readonly changes: readonly KeyScope[];
  /** `clearing`: it waits for the copies of its keys to go. `serving`: the server has been given it. */
  phase: 'clearing' | 'serving';
  barrier: UpdateBarrier | undefined;
}

/**
 * Stands between the caches and the server on this node: it gives the server its requests, and invalidates for updates.
 *
 * Links keep messages in order, so between nodes an old reply cannot arrive after the invalidation that ends it. Only the
 * server can answer out of order. So only this class guards against that, and only it has to know what an update changes.
 */
export class ServerGateway<Request, Reply> {
  readonly #parts: ServerGatewayParts<Request, Reply>;
  readonly #strict: boolean;
  readonly #tasks = new Tasks<ServeResult<Reply>>();
  /** The task of each lookup that the server is working on, by the id of its flight. */
  readonly #lookups = new Map<number, number>();
  /** By the id of their flight. */
  readonly #updates = new Map<number, Update<Request>>();
  readonly #barriers = new UpdateBarriers();
  /** How many updates ended with an unknown outcome less than `doubtMs` ago. */
  #inDoubt = 0;
  #startedAt: number | undefined;

  constructor(parts: ServerGatewayParts<Request, Reply>) {
    this.#parts = parts;
    this.#strict = parts.settings.freshness === 'strict';
    this.#startedAt = parts.settings.startedAt;
  }

  /** Without a `startedAt` setting, the node counts as started at its first step. */
  noteStep(now: number): void {
    this.#startedAt ??= now;
  }

  /** Takes the request of a flight. `claimedKey` is the key under which the relays will cache the reply. */
  submit(
    step: ActiveNodeStep<Request, Reply>,
    flight: number,
    body: Uint8Array,
    claimedKey: string | undefined,
    call: CallId | undefined,
  ): void {
    try {
      const request = decodeBody<Request>(body);
      const { key, changes } = this.#parts.protocol.intent(call, request);
      if (changes.length > 0) {
        this.#startUpdate(step, { flight, request, call, changes, phase: 'clearing', barrier: undefined });
        return;
      }
      // If the client's node claimed /y for a read of /x, relays would give the reply about /x to readers of /y.
      const checkedKey = key === claimedKey ? key : undefined;
      this.#startLookup(step, { flight, request, call, key: checkedKey, epoch: this.#barriers.epoch });
    } catch (error) {
      this.#parts.finish(step, flight, this.#failed('could not take the request', error));
    }
  }

  /** The server has changed without a request. Calls `then` at once if freshness is eventual, or else when no copy is left. */
  invalidate(step: ActiveNodeStep<Request, Reply>, scope: KeyScope, then: () => void): void {
    // A lookup in progress may have read the old value. A barrier that is raised and lifted keeps that from being cached.
    this.#lift(this.#barriers.raise([scope]));
    const outstanding = this.#dropCopies(step, [scope]);
    if (this.#strict) this.#whenClear(step, outstanding, then);
    else then();
  }

  onServed(input: Served<Reply>): void {
    this.#tasks.finish(input.job, input);
  }

  /** The flight has timed out, and nobody waits for its answer any more. */
  abandon(step: ActiveNodeStep<Request, Reply>, flight: number): void {
    const job = this.#lookups.get(flight);
    if (job !== undefined) this.#tasks.finish(job, { type: 'abandoned' });
    const update = this.#updates.get(flight);
    if (update?.phase === 'clearing') this.#endUpdate(step, update, 'refused');
    // The server has the update, and may apply it without ever answering. Its keys stay uncached until it does answer.
    else if (update) this.#raiseBarrier(step, update);
  }

  /** The rules that make updates safe. `isInFlight` tells whether a flight still waits for this gateway. */
  checkInvariants(check: InvariantCheck, now: number, isInFlight: (flight: number) => boolean): void {
    const { settings, routes, copies } = this.#parts;
    const route = routes.find(settings.id);
    for (const { key, paths } of route ? copies.liveIn(route) : []) {
      check.that(!this.#barriers.covers(paths), 'nothing is cached while an update may be changing it', key);
    }
    let serving = 0;
    let barriers = this.#inDoubt;
    for (const { flight, phase, barrier, changes } of this.#updates.values()) {
      if (barrier) barriers++;
      const guarded = barrier !== undefined || (!this.#strict && isInFlight(flight));
      check.that(guarded, 'an update that is strict or has timed out has a barrier', flight);
      if (phase === 'clearing') {
        check.that(isInFlight(flight), 'an update that timed out never goes to the server', flight);
        continue;
      }
      serving++;
      if (!this.#strict) continue;
      const isClear = !route || copies.within(route, changes).length === 0;
      check.that(isClear, 'the server gets a strict update only when no copy of its keys can be in use', flight);
      check.that(now >= this.#graceEndsAt(now), 'the server gets no strict update during the grace period', flight);
    }
    for (const flight of this.#lookups.keys()) check.that(isInFlight(flight), 'each lookup has a flight', flight);
    check.that(this.#tasks.size === this.#lookups.size + serving, 'each request at the server has one task');
    check.that(this.#barriers.raised === barriers, 'each barrier belongs to an update that is open or in doubt');
  }

  #startLookup(step: ActiveNodeStep<Request, Reply>, lookup: Lookup<Request>): void {
    const job = this.#serve(step, lookup, {
      onReply: (reply) => this.#answerTo(lookup, reply, step.now),
      onEnd: () => this.#lookups.delete(lookup.flight),
    });
    this.#lookups.set(lookup.flight, job);
  }

  #answerTo({ flight, call, key, request, epoch }: Lookup<Request>, reply: Reply, now: number): Answer {
    const { protocol, tuner } = this.#parts;
    const body = encodeBody(reply);
    const reuse = key === undefined ? undefined : protocol.reuse(call, key, reply, request);
    if (!reuse) return { kind: 'private', body };
    const { lifetimeMs, paths } = reuse;
    const spread = this.#barriers.coveredSince(epoch, paths) ? 0 : tuner.spread;
    const reusable = { body, bornAt: now, lifetimeMs, stamp: flight, strict: this.#strict };
    return { kind: 'reusable', reply: reusable, spread, paths };
  }

  #startUpdate(step: ActiveNodeStep<Request, Reply>, update: Update<Request>): void {
    const graceEndsAt = this.#graceEndsAt(step.now);
    if (this.#strict && step.now + this.#parts.settings.timeoutMs <= graceEndsAt) {
      const wait = `its node has just started, and holds strict updates for ${Math.ceil(graceEndsAt - step.now)} ms more`;
      const advice = 'Nothing was changed. Try again then, or set timeoutMs above leaseMs.';
      throw new CoveyError('UNAVAILABLE', `${wait}, which is beyond timeoutMs. ${advice}`);
    }
    if (Math.max(this.#updates.size, this.#inDoubt) >= MAX_OPEN_UPDATES) {
      throw new CoveyError('OVERLOADED', `${MAX_OPEN_UPDATES} updates are unfinished or in doubt. Try again later.`);
    }
    this.#updates.set(update.flight, update);
    if (this.#strict) this.#whenClear(step, this.#raiseBarrier(step, update), () => this.#serveUpdate(step, update));
    else this.#serveUpdate(step, update);
  }

  #serveUpdate(step: ActiveNodeStep<Request, Reply>, update: Update<Request>): void {
    // The update may have timed out while it waited for the copies to go.
    if (!this.#updates.has(update.flight)) return;
    update.phase = 'serving';
    let outcome: UpdateOutcome = 'unknown';
    this.#serve(step, update, {
      onReply: (reply) => {
        outcome = this.#parts.protocol.outcome(update.call, reply, update.request);
        return { kind: 'private', body: encodeBody(reply) };
      },
      onEnd: () => this.#endUpdate(step, update, outcome),
    });
  }

  /**
   * Gives a request to the server, and returns the id of that task. `onReply` turns a reply into an answer, and may throw.
   * `onEnd` runs however the task ends, before the answer is handed on.
   */
  #serve(
    step: ActiveNodeStep<Request, Reply>,
    { flight, request, call }: Submitted<Request>,
    { onReply, onEnd }: { onReply(reply: Reply): Answer; onEnd(): void },
  ): number {
    const job = this.#tasks.open((result) => {
      const answer = this.#answerOf(result, onReply);
      onEnd();
      if (answer) this.#parts.finish(step, flight, answer);
    });
    step.emit({ type: 'serve', job, request, call });
    return job;
  }

  #answerOf(result: ServeResult<Reply>, onReply: (reply: Reply) => Answer): Answer | undefined {
    switch (result.type) {
      case 'served':
        try {
          return onReply(result.reply);
        } catch (error) {
          return this.#failed('gave a reply that cannot be used', error);
        }
      case 'serve-failed':
        return this.#failed('failed', result.error);
      case 'abandoned':
        return undefined;
      default:
        return assertNever(result, 'result of a serve task');
    }
  }

  #endUpdate(step: ActiveNodeStep<Request, Reply>, update: Update<Request>, outcome: UpdateOutcome): void {
    this.#updates.delete(update.flight);
    // With eventual freshness, this is when the copies are dropped.
    if (outcome !== 'refused') this.#raiseBarrier(step, update);
    const { barrier } = update;
    if (!barrier) return;
    if (outcome !== 'unknown') {
      this.#lift(barrier);
      return;
    }
    this.#inDoubt++;
    step.after(this.#parts.settings.doubtMs, () => {
      this.#inDoubt--;
      this.#lift(barrier);
    });
  }

  /**
   * Drops the copies of what the update may change, and keeps those keys uncached until the barrier is lifted.
   * Returns the entries that may still be in use downstream. Does nothing to an update that has its barrier.
   */
  #raiseBarrier(step: ActiveNodeStep<Request, Reply>, update: Update<Request>): Entry[] {
    if (update.barrier) return [];
    update.barrier = this.#barriers.raise(update.changes);
    return this.#dropCopies(step, update.changes);
  }

  #dropCopies(step: ActiveNodeStep<Request, Reply>, scopes: readonly KeyScope[]): Entry[] {
    const { routes, copies, settings } = this.#parts;
    const route = routes.find(settings.id);
    return route ? copies.invalidate(step, route, scopes) : [];
  }

  #lift(barrier: UpdateBarrier): void {
    this.#barriers.lift(barrier);
    if (this.#lookups.size === 0) this.#barriers.forgetLifted();
  }

  /** Calls `then` when no copy of the `outstanding` entries can be in use, and the grace period is over. */
  #whenClear(step: ActiveNodeStep<Request, Reply>, outstanding: readonly Entry[], then: () => void): void {
    this.#parts.copies.recalls.whenGone(outstanding, () => {
      const graceEndsAt = this.#graceEndsAt(step.now);
      if (step.now >= graceEndsAt) then();
      else step.at(graceEndsAt, then);
    });
  }

  /**
   * The grace period is the first lease after a start. Suppose that this node gave /x to a neighbour, crashed and
   * restarted. It has no record of that copy and cannot invalidate it, so an update of /x must wait until the neighbour's
   * lease has ended. A node cannot tell a first start from a restart, so it always waits.
   */
  #graceEndsAt(now: number): number {
    return (this.#startedAt ?? now) + this.#parts.settings.leaseMs;
  }

  #failed(what: string, error: unknown): Answer {
    return { kind: 'failed', failure: failureOf(`the server ${show(this.#parts.settings.id)} ${what}`, error) };
  }
}
