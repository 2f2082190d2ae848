import type { LeaseMessage } from '../../../link/messages.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';

/** One holder, for as long as one link session with it lasts. Tokens belong to a session, not to a node. */
export class Session {
  readonly peer: Peer;
  /** A `disconnected` session cannot be reached any more, but may serve its copies until its lease ends. Then it is `gone`. */
  state: 'live' | 'disconnected' | 'gone' = 'live';
  /** The directory's lists for a key that only this session holds: with a read token, and with the write token. */
  readonly asReader: readonly Session[] = [this];
  readonly asWriter: readonly Session[] = [this];
  tokens = 0;
  /** The last callback that was sent, and the last that was answered. */
  asked = 0;
  answered = 0;
  /** A request to renew, which waits until callback number `after` is answered. */
  renewal: { readonly message: LeaseMessage; readonly after: number } | undefined;
  /** Whether it has ever claimed a write token that the directory could list only as a read token. */
  hasUnlistedWrite = false;
  /** The view in which a part of its claim was refused, so that the whole of it must be. */
  claimRefusedIn: string | undefined;

  constructor(peer: Peer) {
    this.peer = peer;
  }
}

/**
 * An owner waits for a holder until it answers or its lease ends, and then expels it: the holder's link is reset, so it
 * drops everything. A holder that owes an answer gets no renewal, so that wait is never longer than one lease.
 */
export class Sessions {
  readonly #context: Context;
  readonly #live = new Map<Peer, Session>();
  readonly #disconnected = new Set<Session>();
  readonly #onGone: (session: Session) => void;

  constructor(context: Context, onGone: (session: Session) => void) {
    this.#context = context;
    this.#onGone = onGone;
  }

  of(peer: Peer): Session {
    let session = this.#live.get(peer);
    if (!session) {
      session = new Session(peer);
      this.#live.set(peer, session);
    }
    return session;
  }

  all(): Session[] {
    return [...this.#live.values(), ...this.#disconnected];
  }

  onLeaseRequest(peer: Peer, message: LeaseMessage): void {
    const session = this.of(peer);
    session.renewal = { message, after: session.asked };
    this.answered(session, session.answered);
  }

  answered(session: Session, ask: number): void {
    session.answered = Math.max(session.answered, ask);
    const { renewal, peer } = session;
    if (!renewal || renewal.after > session.answered) return;
    session.renewal = undefined;
    const context = this.#context;
    context.leases.handle(context.now, { type: 'message', from: peer.id, message: renewal.message }, context.out);
    context.tell(peer, { type: 'status', fenceClock: context.fences.read(context.now) });
  }

  onReset(peer: Peer): void {
    const session = this.#live.get(peer);
    if (!session) return;
    this.#live.delete(peer);
    session.state = 'disconnected';
    this.#disconnected.add(session);
    this.expireSessions();
  }

  expireSessions(): void {
    const context = this.#context;
    for (const session of this.#disconnected) {
      const until = context.leases.formerUntil(session.peer.id);
      if (context.now < until && session.peer !== context.self) context.wake(until);
      else this.#expire(session);
    }
  }

  /** Expels a session that is being waited for, if its lease is over. */
  expelIfLapsed(session: Session): void {
    const context = this.#context;
    if (session.state !== 'live' || session.peer === context.self) return;
    const until = context.leases.grantedUntil(session.peer.id);
    if (context.now < until) {
      context.wake(until);
      return;
    }
    context.resetPeer(session.peer.id);
    this.#live.delete(session.peer);
    this.#expire(session);
  }

  /** Makes sure of a sweep by the end of the session's lease. */
  watchLease(session: Session): void {
    const context = this.#context;
    if (session.state === 'live' && session.peer !== context.self) {
      context.wake(context.leases.grantedUntil(session.peer.id));
    }
  }

  #expire(session: Session): void {
    this.#disconnected.delete(session);
    session.state = 'gone';
    this.#onGone(session);
  }
}
