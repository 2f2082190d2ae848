import type { NodeId } from '../../core/adapters.js';
import type { CallId } from '../../core/inputs.js';
import { MAX_WAITING, MAX_WAITING_BYTES } from '../limits.js';
import type { Terms } from '../messages.js';
import type { CheckedProtocol } from './checked-protocol.js';
import type { Reusable } from './entry.js';
import { errorOf, type Failure } from './failure.js';
import type { Turn } from './inputs.js';

/** Ids mean nothing outside the session that they were sent in, so answers are addressed to a session. */
export interface Session {
  readonly peer: NodeId;
  open: boolean;
}

/** A request that this node has yet to answer. */
export interface Waiter {
  readonly asker: { readonly call: CallId } | { readonly session: Session; readonly id: number };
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

  /** False if there is no room. The waiter must then be failed. */
  admit(waiter: Waiter): boolean {
    this.#count++;
    this.#bytes += bytesOf(waiter);
    return this.#count <= MAX_WAITING && this.#bytes <= MAX_WAITING_BYTES;
  }

  /** With a reply that was made for this waiter alone. */
  answer(turn: Turn, waiter: Waiter, body: Uint8Array): void {
    this.#deliver(turn, waiter, body, undefined);
  }

  share(turn: Turn, waiter: Waiter, { body, bornAt, lifetimeMs, stamp, strict }: Reusable, spread: number): void {
    this.#deliver(turn, waiter, body, { spread, lifetimeMs, ageMs: waiter.arrivedAt - bornAt, stamp, strict });
  }

  fail({ out }: Turn, waiter: Waiter, failure: Failure): void {
    const asker = this.#release(waiter);
    if ('call' in asker) out.push({ type: 'reject', call: asker.call, error: errorOf(failure) });
    else if (asker.session.open) {
      const message = { type: 'failure', id: asker.id, code: failure.code, reason: failure.reason } as const;
      out.push({ type: 'send', to: asker.session.peer, message });
    }
  }

  #deliver({ now, out }: Turn, waiter: Waiter, body: Uint8Array, terms: Terms | undefined): void {
    const asker = this.#release(waiter);
    if (!('call' in asker)) {
      const { session, id } = asker;
      if (session.open) out.push({ type: 'send', to: session.peer, message: { type: 'reply', id, body, terms } });
      return;
    }
    try {
      const ageMs = terms && Math.max(0, terms.ageMs + now - waiter.arrivedAt);
      out.push({ type: 'resolve', call: asker.call, value: this.#protocol.present(body, waiter.body, ageMs) });
    } catch (error) {
      out.push({ type: 'reject', call: asker.call, error });
    }
  }

  #release(waiter: Waiter): Waiter['asker'] {
    this.#count--;
    this.#bytes -= bytesOf(waiter);
    return waiter.asker;
  }
}

function bytesOf({ body, key }: Waiter): number {
  return body.length + 2 * (key?.length ?? 0);
}
