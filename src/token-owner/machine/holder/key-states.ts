import type { Context } from '../fleet/context.js';
import { Flag } from '../memory/entries.js';
import { KeyState } from './key-state.js';

/** The holder's states by key, and by the calls that wait on them. */
export class KeyStates<V, Job> {
  readonly byKey = new Map<string, KeyState<V, Job>>();
  readonly byCall = new Map<number, KeyState<V, Job>>();
  readonly #context: Context<V, Job>;

  constructor(context: Context<V, Job>) {
    this.#context = context;
  }

  open(key: string, call: number | undefined): KeyState<V, Job> {
    const context = this.#context;
    let state = this.byKey.get(key);
    if (!state) {
      state = new KeyState(key, context.ownerOf(key));
      const slot = context.entries.find(key);
      state.listed = slot !== undefined;
      state.writable = slot !== undefined && context.entries.has(slot, Flag.Writable);
      this.byKey.set(key, state);
    }
    if (call !== undefined) this.byCall.set(call, state);
    return state;
  }

  resolve(call: number, value?: unknown): void {
    this.byCall.delete(call);
    this.#context.out.push({ type: 'resolve', call, value });
  }

  reject(call: number, error: unknown): void {
    this.byCall.delete(call);
    this.#context.out.push({ type: 'reject', call, error });
  }
}
