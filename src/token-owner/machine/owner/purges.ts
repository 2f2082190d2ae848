import type { Copy } from '../../messages.js';
import type { Context } from '../fleet/context.js';
import { covers } from '../memory/tag-index.js';
import type { Session, Sessions } from './sessions.js';

interface Purge {
  readonly caller: Session;
  readonly id: number;
  readonly tag: string | undefined;
  /** How many holders have yet to answer. */
  awaited: number;
}

/** An owner's part in `deleteByTag` and `clear`. Only holders know tags, so it asks all that have a token from it. */
export class Purges {
  readonly #context: Context;
  readonly #sessions: Sessions;
  #waiting: Purge[] = [];
  /** The started purges that each holder has yet to answer, by the number of its callback. */
  readonly #unanswered = new Map<Session, Map<number, Purge>>();

  constructor(context: Context, sessions: Sessions) {
    this.#context = context;
    this.#sessions = sessions;
  }

  get underWay(): boolean {
    return this.#waiting.length > 0 || this.#unanswered.size > 0;
  }

  add(caller: Session, id: number, tag: string | undefined): void {
    this.#waiting.push({ caller, id, tag, awaited: 0 });
  }

  /** Starts the purges that are waiting. `onStart` must discard the covered copies that key queues are relaying. */
  start(onStart: (tag: string | undefined) => void): void {
    for (const purge of this.#waiting.splice(0)) {
      onStart(purge.tag);
      for (const session of this.#sessions.all()) {
        // A session with no token may still get one, if the callback that it has not answered is a `forward`.
        if (session.tokens === 0 && session.asked === session.answered) continue;
        purge.awaited++;
        this.#unanswered.set(session, (this.#unanswered.get(session) ?? new Map()).set(++session.asked, purge));
        if (session.state !== 'live') continue;
        this.#context.sendRevocation(session.peer, { type: 'purge', ask: session.asked, tag: purge.tag });
        this.#sessions.watchLease(session);
      }
      this.#finishIfDone(purge);
    }
  }

  /** Whether `copy` left its holder before a purge that covers it arrived there. */
  invalidates(from: Session, copy: Copy): boolean {
    const purges = this.#unanswered.size > 0 ? this.#unanswered.get(from) : undefined;
    if (purges) for (const { tag } of purges.values()) if (covers(tag, copy.tags)) return true;
    return false;
  }

  /** Without `ask`, the session is gone and owes nothing. */
  answered(session: Session, ask?: number): void {
    const purges = this.#unanswered.get(session);
    if (!purges) return;
    for (const each of ask === undefined ? purges.keys() : [ask]) {
      const purge = purges.get(each);
      if (!purge) continue;
      purges.delete(each);
      purge.awaited--;
      this.#finishIfDone(purge);
    }
    if (purges.size === 0) this.#unanswered.delete(session);
  }

  sweep(): void {
    this.#waiting = this.#waiting.filter(({ caller }) => caller.state === 'live');
    for (const session of this.#unanswered.keys()) this.#sessions.expelIfLapsed(session);
  }

  /**
   * Callers repeat their purges in a new view, so purges that have not started are dropped. A purge that has started
   * stays until its holders have answered, so that a copy which left one of them before the purge arrived is still
   * refused.
   */
  onViewChange(): void {
    this.#waiting = [];
  }

  #finishIfDone({ awaited, caller, id }: Purge): void {
    if (awaited === 0 && caller.state === 'live') this.#context.tell(caller.peer, { type: 'purge-done', id });
  }
}
