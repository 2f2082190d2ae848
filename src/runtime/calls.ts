import { checkSignal } from '../core/arguments.js';
import { CoveyError } from '../core/errors.js';
import { AbortFollowers } from './abort-followers.js';
import type { CallContext } from './call-context.js';

/** Further calls reject with OVERLOADED while a node has this many pending. */
const MAX_PENDING_CALLS = 100_000;

/** Names one call of the application's, from its input to the output that settles it. */
export type CallId = number;

/** The caller has stopped waiting. Its call needs no answer. */
export interface CancelInput {
  readonly type: 'cancel';
  readonly call: CallId;
}

/** How a machine settles a call. Settling one that is over does nothing. */
export type CallOutput<Result = unknown> =
  | { readonly type: 'resolve'; readonly call: CallId; readonly value?: Result }
  | { readonly type: 'reject'; readonly call: CallId; readonly error: unknown };

interface Pending {
  resolve(value: unknown): void;
  reject(error: unknown): void;
  readonly signal: AbortSignal | undefined;
  readonly context: CallContext;
}

/** Like `Promise.all`, but it rejects only once every call has settled. */
export async function allOrFirstError(calls: readonly Promise<unknown>[]): Promise<void> {
  for (const result of await Promise.allSettled(calls)) if (result.status === 'rejected') throw result.reason;
}

/** The promises that wait for a machine's answers. */
export class Calls {
  readonly #pending = new Map<CallId, Pending>();
  readonly #followers: AbortFollowers<CallId>;
  #count = 0;

  constructor(onCancel: (call: CallId) => void) {
    this.#followers = new AbortFollowers((call, error) => {
      this.settle({ type: 'reject', call, error });
      onCancel(call);
    });
  }

  get size(): number {
    return this.#pending.size;
  }

  /** Undefined once the call is over. */
  contextOf(call: CallId | undefined): CallContext | undefined {
    return call === undefined ? undefined : this.#pending.get(call)?.context;
  }

  open(pending: Pending): CallId {
    checkSignal(pending.signal);
    if (this.#pending.size >= MAX_PENDING_CALLS) {
      throw new CoveyError(
        'OVERLOADED',
        `${MAX_PENDING_CALLS} calls are already waiting on this node. Try again later.`,
      );
    }
    const call = ++this.#count;
    this.#pending.set(call, pending);
    if (pending.signal) this.#followers.add(pending.signal, call);
    return call;
  }

  settle(output: CallOutput): void {
    const pending = this.#pending.get(output.call);
    if (!pending) return;
    this.#pending.delete(output.call);
    if (pending.signal) this.#followers.delete(pending.signal, output.call);
    if (output.type === 'resolve') pending.resolve(output.value);
    else pending.reject(output.error);
  }

  rejectAll(error: unknown): void {
    for (const call of this.#pending.keys()) this.settle({ type: 'reject', call, error });
  }
}
