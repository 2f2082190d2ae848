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

  /** Starts those that wait. `onStart` must discard the covered values that the owner has in passing. */
  start(onStart: (tag: string | undefined) => void): void {
    for (const purge of this.#purges) {
      if (purge.awaited) continue;
      purge.awaited = new Map();
      onStart(purge.tag);
      for (const session of this.#sessions.all()) {
        // An unanswered callback may be a master on its way there.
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

  /** In a new view, callers ask again. Those under way go on only to condemn what is still in flight. */
  onViewChange(): void {
    for (const purge of this.#purges) if (!purge.awaited) this.#purges.delete(purge);
  }

  #finishIfDone(purge: Purge): void {
    if (purge.awaited?.size !== 0) return;
    this.#purges.delete(purge);
    if (purge.caller.state === 'live') this.#context.send(purge.caller.peer, { type: 'purge-done', id: purge.id });
  }
}
