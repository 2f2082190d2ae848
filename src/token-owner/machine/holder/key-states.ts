import type { Context } from '../fleet/context.js';
import { Flag } from '../memory/entries.js';
import { Activity } from './key-state.js';

/** The holder's activities by key, and by the calls that wait on them. */
export class Activities<V, Job> {
  readonly byKey = new Map<string, Activity<V, Job>>();
  readonly byCall = new Map<number, Activity<V, Job>>();
  readonly #context: Context<V, Job>;

  constructor(context: Context<V, Job>) {
    this.#context = context;
  }

  open(key: string, call: number | undefined): Activity<V, Job> {
    const context = this.#context;
    let activity = this.byKey.get(key);
    if (!activity) {
      activity = new Activity(key, context.ownerOf(key));
      const slot = context.entries.find(key);
      activity.listed = slot !== undefined;
      activity.writable = slot !== undefined && context.entries.has(slot, Flag.Writable);
      this.byKey.set(key, activity);
    }
    if (call !== undefined) this.byCall.set(call, activity);
    return activity;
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
