import type { Write } from './requests.js';
import type { Session } from './sessions.js';

/** What a key's queue is waiting for: the answers to one callback, which went to one or more holders. */
export class Wait {
  readonly phase: 'fetching' | 'revoking' | 'forwarding';
  readonly since: number;
  /** The holder has answered that it is loading or writing, so the delay is not a sign of trouble. */
  busy = false;
  /** The sessions that have yet to answer, and beside each the number of its callback. */
  readonly sessions: Session[];
  /** The request that the callback was sent for, if that only removes the value. */
  readonly removal: Write | undefined;
  readonly #asks: number[];

  /** Numbers a callback for each of the holders. The caller sends them, with each session's `asked`. */
  constructor(phase: Wait['phase'], since: number, holders: readonly Session[], removal?: Write) {
    this.removal = removal;
    this.phase = phase;
    this.since = since;
    this.sessions = holders.slice();
    this.#asks = holders.map((holder) => ++holder.asked);
  }

  awaits(session: Session, ask: number): boolean {
    const index = this.sessions.indexOf(session);
    return index >= 0 && this.#asks[index] === ask;
  }

  /** Stops waiting for the session. Returns true if it was the last. */
  remove(session: Session): boolean {
    const index = this.sessions.indexOf(session);
    if (index < 0) return false;
    const last = this.sessions.pop() as Session;
    const ask = this.#asks.pop() as number;
    if (last !== session) {
      this.sessions[index] = last;
      this.#asks[index] = ask;
    }
    return this.sessions.length === 0;
  }
}
