import type { NodeId } from '../../core/adapters.js';
import type { InvariantCheck } from '../../core/assert.js';
import type { CallId } from '../../core/inputs.js';
import { MAX_WAITING, MAX_WAITING_BYTES } from '../limits.js';
import type { Terms } from '../messages.js';
import type { CheckedProtocol } from './checked-protocol.js';
import type { ReusableReply } from './entry.js';
import { errorOf, type Failure } from './failure.js';
import type { ActiveNodeStep } from './outputs.js';

/**
 * One session with a neighbour. An answer is sent only in the session in which its request came. A neighbour that restarts
 * uses its ids again, and would take the answer to its old request 1 for the answer to its new request 1.
 */
export interface Session {
  readonly peer: NodeId;
  open: boolean;
}

/** A request that this node has yet to answer. */
export interface Waiter {
  /** A call on this node, or a neighbour's `request` message. */
  readonly requester: { readonly call: CallId } | { readonly session: Session; readonly id: number };
  readonly server: NodeId;
  readonly key: string | undefined;
  readonly body: Uint8Array;
  readonly hops: number;
  /** Whether the neighbour that asked would keep a copy. */
  readonly wanted: boolean;
  readonly arrivedAt: number;
}

/** Counts the requests that wait, and sends each its answer. Every admitted waiter is answered exactly once. */
export class Responder<Request, Reply> {
  readonly #protocol: CheckedProtocol<Request, Reply>;
  #count = 0;
  #bytes = 0;

  constructor(protocol: CheckedProtocol<Request, Reply>) {
    this.#protocol = protocol;
  }

  /** Counts the waiter. False if that exceeds the limits: the caller must then pass it to `fail`, which uncounts it. */
  admit(waiter: Waiter): boolean {
    this.#count++;
    this.#bytes += bytesOf(waiter);
    return this.#count <= MAX_WAITING && this.#bytes <= MAX_WAITING_BYTES;
  }

  /** Answers with a reply that was made for this waiter alone. */
  answer(step: ActiveNodeStep<Request, Reply>, waiter: Waiter, body: Uint8Array): void {
    this.#deliver(step, waiter, body, undefined);
  }

  /** Answers with a reusable reply, which `spread` more nodes may keep. */
  share(
    step: ActiveNodeStep<Request, Reply>,
    waiter: Waiter,
    { body, bornAt, lifetimeMs, stamp, strict }: ReusableReply,
    spread: number,
  ): void {
    this.#deliver(step, waiter, body, { spread, lifetimeMs, ageMs: waiter.arrivedAt - bornAt, stamp, strict });
  }

  fail(step: ActiveNodeStep<Request, Reply>, waiter: Waiter, failure: Failure): void {
    const requester = this.#release(waiter);
    if ('call' in requester) step.reject(requester.call, errorOf(failure));
    else if (requester.session.open) {
      const message = { type: 'failure', id: requester.id, code: failure.code, reason: failure.reason } as const;
      step.send(requester.session.peer, message);
    }
  }

  /** `waiting` has the waiters of all flights. */
  checkInvariants(check: InvariantCheck, waiting: readonly Waiter[]): void {
    const bytes = waiting.reduce((sum, waiter) => sum + bytesOf(waiter), 0);
    check.that(new Set(waiting).size === waiting.length, 'no request waits on two flights');
    check.that(this.#count === waiting.length && this.#bytes === bytes, 'each unanswered request waits on a flight');
  }

  #deliver(step: ActiveNodeStep<Request, Reply>, waiter: Waiter, body: Uint8Array, terms: Terms | undefined): void {
    const requester = this.#release(waiter);
    if (!('call' in requester)) {
      const { session, id } = requester;
      if (session.open) step.send(session.peer, { type: 'reply', id, body, terms });
      return;
    }
    try {
      const ageMs = terms && Math.max(0, terms.ageMs + step.now - waiter.arrivedAt);
      step.resolve(requester.call, 'request', this.#protocol.present(requester.call, body, waiter.body, ageMs));
    } catch (error) {
      step.reject(requester.call, error);
    }
  }

  #release(waiter: Waiter): Waiter['requester'] {
    this.#count--;
    this.#bytes -= bytesOf(waiter);
    return waiter.requester;
  }
}

function bytesOf({ body, key }: Waiter): number {
  return body.length + 2 * (key?.length ?? 0);
}
