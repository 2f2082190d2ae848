import type { Write } from './requests.js';
import type { Session } from './sessions.js';
import type { Wait } from './wait.js';

/**
 * One key's removals that wait only for silent holders.
 *
 * Such a removal cannot finish for up to a lease. If it kept its place in the key's queue, every read of the key would go to
 * the source for that long, and the keys that are invalidated most are often those that are read most. So it waits here
 * instead, and the queue serves reads again. What they load was read from the source after the removal began.
 *
 * The silent holders stay in the directory, so a later write waits for them too.
 */
export class OverdueRemovals {
  #removals: { readonly request: Write; readonly wait: Wait }[] = [];
  /** The holders that reads leave out, each with the latest revocation that it was sent. */
  readonly #passedOver = new Map<Session, Wait>();

  get isEmpty(): boolean {
    return this.#removals.length === 0;
  }

  /** The sessions that some removal still waits for. */
  get awaited(): Session[] {
    return this.#removals.flatMap(({ wait }) => wait.sessions);
  }

  add(request: Write, wait: Wait): void {
    this.#removals.push({ request, wait });
    for (const session of wait.sessions) this.#passedOver.set(session, wait);
  }

  passesOver(session: Session): boolean {
    return this.#passedOver.has(session);
  }

  /** The session has asked for the key, and may be given a new token. So it counts as a holder like any other again. */
  onRequest(session: Session): void {
    this.#passedOver.delete(session);
  }

  /** Takes the answer to callback number `ask`. Returns whether that shows that the session has no token. */
  onReleased(session: Session, ask: number): boolean {
    for (const { wait } of this.#removals) {
      if (!wait.awaits(session, ask)) continue;
      wait.remove(session);
      return this.#passedOver.get(session) === wait && this.#passedOver.delete(session);
    }
    return false;
  }

  /** Forgets the removal that sent callback number `ask`, and returns it. */
  takeBack(session: Session, ask: number): Write | undefined {
    const removal = this.#removals.find(({ wait }) => wait.awaits(session, ask));
    this.#removals = this.#removals.filter((other) => other !== removal);
    return removal?.request;
  }

  onGone(session: Session): void {
    for (const { wait } of this.#removals) wait.remove(session);
    this.#passedOver.delete(session);
  }

  /** Returns the removals that wait for nobody any more, and forgets them. */
  takeFinished(): Write[] {
    const finished = this.#removals.filter(({ wait }) => wait.sessions.length === 0);
    this.#removals = this.#removals.filter((removal) => !finished.includes(removal));
    return finished.map(({ request }) => request);
  }
}
