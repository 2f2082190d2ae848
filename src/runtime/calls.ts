import { invalid } from '../core/arguments.js';
import { CoveyError } from '../core/errors.js';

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
}

export function checkSignal(signal: AbortSignal | undefined): void {
  if (signal === undefined) return;
  if (typeof signal?.addEventListener !== 'function') throw invalid('signal', 'an AbortSignal', signal);
  signal.throwIfAborted();
}

/** Like `Promise.all`, but it rejects only once every call has settled. */
export async function allOrFirstError(calls: readonly Promise<unknown>[]): Promise<void> {
  for (const result of await Promise.allSettled(calls)) if (result.status === 'rejected') throw result.reason;
}

/** The promises that wait for a machine's answers. */
export class Calls {
  readonly #pending = new Map<CallId, Pending>();
  /** One listener per signal, however many calls share it. */
  readonly #bySignal = new Map<AbortSignal, { calls: Set<CallId>; listener(): void }>();
  readonly #onCancel: (call: CallId) => void;
  #count = 0;

  constructor(onCancel: (call: CallId) => void) {
    this.#onCancel = onCancel;
  }

  get size(): number {
    return this.#pending.size;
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
    if (pending.signal) this.#watch(call, pending.signal);
    return call;
  }

  settle(output: CallOutput): void {
    const pending = this.#pending.get(output.call);
    if (!pending) return;
    this.#pending.delete(output.call);
    if (pending.signal) this.#unwatch(output.call, pending.signal);
    if (output.type === 'resolve') pending.resolve(output.value);
    else pending.reject(output.error);
  }

  rejectAll(error: unknown): void {
    for (const call of this.#pending.keys()) this.settle({ type: 'reject', call, error });
  }

  #watch(call: CallId, signal: AbortSignal): void {
    let watched = this.#bySignal.get(signal);
    if (!watched) {
      const calls = new Set<CallId>();
      const listener = (): void => {
        for (const aborted of calls) {
          this.settle({ type: 'reject', call: aborted, error: signal.reason });
          this.#onCancel(aborted);
        }
      };
      watched = { calls, listener };
      this.#bySignal.set(signal, watched);
      signal.addEventListener('abort', listener);
    }
    watched.calls.add(call);
  }

  #unwatch(call: CallId, signal: AbortSignal): void {
    const watched = this.#bySignal.get(signal);
    if (!watched?.calls.delete(call) || watched.calls.size > 0) return;
    this.#bySignal.delete(signal);
    signal.removeEventListener('abort', watched.listener);
  }
}
