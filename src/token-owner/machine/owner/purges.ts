import type { Copy } from '../../messages.js';
import type { Context } from '../fleet/context.js';
import { covers } from '../memory/tag-index.js';
import type { Session, Sessions } from './sessions.js';

interface Purge {
  readonly caller: Session;
  readonly id: number;
  readonly tag: string | undefined;
  /** The callback that each holder has yet to answer. Undefined until the purge starts. */
  awaited: Map<Session, number> | undefined;
}

/** An owner's part in `deleteByTag` and `clear`. Only holders know tags, so it asks all that have a token from it. */
export class Purges {
  readonly #context: Context;
  readonly #sessions: Sessions;
  readonly #purges = new Set<Purge>();

  constructor(context: Context, sessions: Sessions) {
    this.#context = context;
    this.#sessions = sessions;
  }

  get underWay(): boolean {
    return this.#purges.size > 0;
  }

  add(caller: Session, id: number, tag: string | undefined): void {
    this.#purges.add({ caller, id, tag, awaited: undefined });
  }

  /** Starts the purges that are waiting. `onStart` must discard the covered copies that key queues are relaying. */
  start(onStart: (tag: string | undefined) => void): void {
    for (const purge of this.#purges) {
      if (purge.awaited) continue;
      purge.awaited = new Map();
      onStart(purge.tag);
      for (const session of this.#sessions.all()) {
        // A session with no token may still get one, if the callback that it has not answered is a `forward`.
        if (session.tokens === 0 && session.asked === session.answered) continue;
        purge.awaited.set(session, ++session.asked);
        if (session.state !== 'live') continue;
        this.#context.sendRevocation(session.peer, { type: 'purge', ask: session.asked, tag: purge.tag });
        this.#sessions.watchLease(session);
      }
      this.#finishIfDone(purge);
    }
  }

  /** Whether `copy` left its holder before a purge that covers it arrived there. */
  invalidates(from: Session, copy: Copy): boolean {
    for (const purge of this.#purges) if (purge.awaited?.has(from) && covers(purge.tag, copy.tags)) return true;
    return false;
  }

  /** Without `ask`, the session is gone and owes nothing. */
  answered(session: Session, ask?: number): void {
    for (const purge of this.#purges) {
      if (ask !== undefined && purge.awaited?.get(session) !== ask) continue;
      if (purge.awaited?.delete(session)) this.#finishIfDone(purge);
    }
  }

  sweep(): void {
    for (const purge of this.#purges) {
      if (purge.caller.state !== 'live' && !purge.awaited) this.#purges.delete(purge);
      for (const session of purge.awaited?.keys() ?? []) this.#sessions.expelIfLapsed(session);
    }
  }

  /**
   * Callers repeat their purges in a new view, so purges that have not started are dropped. A purge that has started
   * stays until its holders have answered, so that a copy which left one of them before the purge arrived is still
   * refused.
   */
  onViewChange(): void {
    for (const purge of this.#purges) if (!purge.awaited) this.#purges.delete(purge);
  }

  #finishIfDone(purge: Purge): void {
    if (purge.awaited?.size !== 0) return;
    this.#purges.delete(purge);
    if (purge.caller.state === 'live') this.#context.tell(purge.caller.peer, { type: 'purge-done', id: purge.id });
  }
}
