import type { Cancel } from './adapters.js';
import { DeadlineQueue } from './deadline-queue.js';
import type { CallId } from './inputs.js';
import type { CallResult, LinkOutput, Ordering } from './outputs.js';
import type { PeerId } from './peer.js';

/**
 * What the parts of any machine share: the time of the step in progress, the outputs that it has given so far, and the
 * actions that were put off. A machine keeps one, calls `begin` at the start of each step, and returns `out` at its end.
 */
export class Step<Message, Effect, Results = Record<never, never>> {
  now = 0;
  out: (LinkOutput<Message> | CallResult<Results> | Effect)[] = [];
  readonly #timers = new DeadlineQueue<() => void>();

  /** When the first action given to `at` or `after` is due. */
  get deadline(): number | undefined {
    return this.#timers.next;
  }

  begin(now: number): void {
    this.now = now;
    this.out = [];
  }

  send(to: PeerId, message: Message, ordering?: Ordering): void {
    this.out.push(ordering ? { type: 'send', to, message, ordering } : { type: 'send', to, message });
  }

  resetPeer(peer: PeerId): void {
    this.out.push({ type: 'reset-peer', peer });
  }

  emit(effect: Effect): void {
    this.out.push(effect);
  }

  resolve<Command extends keyof Results>(call: CallId, command: Command, value: Results[Command]): void {
    this.out.push({ type: 'resolve', call, command, value } as CallResult<Results>);
  }

  reject(call: CallId, error: unknown): void {
    this.out.push({ type: 'reject', call, error });
  }

  /** Puts `action` off until a tick at or after `time`. It runs inside that step, so no clock is involved. */
  at(time: number, action: () => void): Cancel {
    // A key of its own, since one action may be put off more than once.
    const timer = (): void => action();
    this.#timers.set(timer, time);
    return () => this.#timers.delete(timer);
  }

  after(delayMs: number, action: () => void): Cancel {
    return this.at(this.now + delayMs, action);
  }

  /** Runs the actions that are due. A machine calls this on each `tick`. */
  runDue(): void {
    for (const timer of this.#timers.due(this.now)) timer();
  }
}
