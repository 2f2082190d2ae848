import type { Cancel } from '../core/adapters.js';
import { checkSignal } from '../core/arguments.js';
import { CoveyError } from '../core/errors.js';
import { IdTable } from '../core/id-table.js';
import type { CallId } from '../core/inputs.js';
import type { CallOutput } from '../core/outputs.js';
import type { CallContext } from './call-context.js';
import { onAbort } from './timeout.js';

/** Further calls reject with OVERLOADED while a node has this many pending. */
const MAX_PENDING_CALLS = 100_000;

interface Pending {
  resolve(value: unknown): void;
  reject(error: unknown): void;
  readonly context: CallContext;
  /** Stops following the caller's signal. */
  unfollow: Cancel | undefined;
}

/** Like `Promise.all`, but it rejects only once every call has settled. */
export async function allOrFirstError(calls: readonly Promise<unknown>[]): Promise<void> {
  for (const result of await Promise.allSettled(calls)) if (result.status === 'rejected') throw result.reason;
}

/** The promises that wait for a machine's answers. */
export class Calls {
  readonly #pending = new IdTable<Pending>();
  readonly #onCancel: (call: CallId) => void;
  #count = 0;
  #limit = MAX_PENDING_CALLS;

  constructor(onCancel: (call: CallId) => void) {
    this.#onCancel = onCancel;
  }

  get size(): number {
    return this.#pending.size;
  }

  liftLimit(): void {
    this.#limit = Number.POSITIVE_INFINITY;
  }

  /** Undefined once the call is over. */
  contextOf(call: CallId | undefined): CallContext | undefined {
    return call === undefined ? undefined : this.#pending.get(call)?.context;
  }

  open(pending: Pending, signal: AbortSignal | undefined): CallId {
    checkSignal(signal);
    if (this.#pending.size >= this.#limit) {
      throw new CoveyError(
        'OVERLOADED',
        `${MAX_PENDING_CALLS} calls are already waiting on this node. Try again later.`,
      );
    }
    const call = ++this.#count;
    this.#pending.set(call, pending);
    if (signal) {
      pending.unfollow = onAbort(signal, () => {
        this.settle({ type: 'reject', call, error: signal.reason });
        this.#onCancel(call);
      });
    }
    return call;
  }

  settle(output: CallOutput): void {
    const pending = this.#pending.get(output.call);
    if (!pending) return;
    this.#pending.delete(output.call);
    pending.unfollow?.();
    if (output.type === 'resolve') pending.resolve(output.value);
    else pending.reject(output.error);
  }

  rejectAll(error: unknown): void {
    for (const call of this.#pending.ids()) this.settle({ type: 'reject', call, error });
  }
}
