import type { Context } from '../fleet/context.js';
import { Flag } from '../memory/entries.js';
import type { TokenOwnerResults } from '../outputs.js';
import { KeyState } from './key-state.js';

/** The `KeyState` of each key that the holder is busy with: by key, and by the calls that wait on it. */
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

  resolve<Command extends keyof TokenOwnerResults<V>>(
    call: number,
    command: Command,
    value: TokenOwnerResults<V>[Command],
  ): void {
    this.byCall.delete(call);
    this.#context.resolve(call, command, value);
  }

  reject(call: number, error: unknown): void {
    this.byCall.delete(call);
    this.#context.reject(call, error);
  }
}
