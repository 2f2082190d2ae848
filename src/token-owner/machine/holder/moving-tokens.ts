import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import type { TokenOwnerCommand } from '../inputs.js';
import type { Holder } from './holder.js';
import type { Borrowing, KeyState } from './key-state.js';

type Ending<V, Job> = Extract<TokenOwnerCommand<V, Job>, { type: 'commit' | 'give-back' }>;

interface Move<V, Job> {
  readonly state: KeyState<V, Job>;
  /** `stuck`: it cannot be claimed in this view, so it ends with the view in which it was given. */
  phase: 'unclaimed' | 'claimed' | 'stuck';
  /** Commits and returns that wait for the claim's answer, so that the value ends up where its new owner lists it. */
  readonly held: Ending<V, Job>[];
  readonly holdUntil: number;
  /** False if the key may have had other owners in between. One that is still in such a view could grant the token. */
  direct: boolean;
}

/**
 * Carries borrowed write tokens over when their keys get a new owner, so that an `update` or a `lock` outlasts the change
 * and holds up no other key.
 *
 * Once the old owner has announced the new view, it can give the token to nobody else. The holder then claims the token at
 * the new owner, which has granted nothing for the key: it waits for this node to settle, or for the old view to run out.
 * Until the claim is accepted, the token ends with the old view.
 */
export class MovingTokens<V, Job> {
  readonly #context: Context<V, Job>;
  readonly #holder: Holder<V, Job>;
  readonly #moves = new Map<Borrowing<V>, Move<V, Job>>();

  constructor(context: Context<V, Job>, holder: Holder<V, Job>) {
    this.#context = context;
    this.#holder = holder;
  }

  /** Whether this node uses a token that its key's owner has not been told of. It may not settle until then. */
  get hasUnclaimed(): boolean {
    for (const [borrowing, { state, phase }] of this.#moves) {
      if (phase !== 'claimed' && state.borrowing === borrowing) return true;
    }
    return false;
  }

  /** The view has changed, and the key's owner is not the one that last accepted this token. */
  begin(state: KeyState<V, Job>, borrowing: Borrowing<V>, awaitedUntil: number, direct: boolean): void {
    const context = this.#context;
    borrowing.notAfter = Math.min(borrowing.notAfter, awaitedUntil);
    const holdUntil = context.now + context.config.ownerTimeoutMs;
    const move = this.#moves.get(borrowing) ?? { state, phase: 'unclaimed', held: [], holdUntil, direct };
    move.direct = direct;
    this.#moves.set(borrowing, move);
    const to = context.ownerOf(state.key);
    if (to && context.caching) {
      move.phase = 'unclaimed';
      to.claiming = 'unsent';
    } else this.#giveUp(move);
    context.wake(context.now);
  }

  /** Keeps a commit or a return back while its token is moving. Returns whether it did. */
  hold(ending: Ending<V, Job>): boolean {
    if (this.#moves.size === 0) return false;
    const borrowing = this.#holder.writes.borrowed.get(ending.token)?.borrowing;
    const move = borrowing && this.#moves.get(borrowing);
    if (!move || !this.#holdsBack(move)) return false;
    move.held.push(ending);
    return true;
  }

  /** The keys to claim at `to`, which then counts as their owner. Undefined while a token for it is not ready yet. */
  claimAt(to: Peer, giveUpAt: number): string[] | undefined {
    const context = this.#context;
    const moves = [...this.#moves].filter(
      ([borrowing, { state, phase }]) =>
        phase === 'unclaimed' && state.borrowing === borrowing && context.ownerOf(state.key) === to,
    );
    const reachable = to.member && context.now < context.leasedUntil(to);
    const isReady = ({ state: { owner }, direct }: Move<V, Job>): boolean => {
      const announced = owner === context.self || owner?.view === context.ring.id;
      return reachable && announced && (direct || context.allHaveView);
    };
    if (context.now < giveUpAt && !moves.every(([, move]) => isReady(move))) {
      context.wake(giveUpAt);
      return undefined;
    }
    return moves.flatMap(([borrowing, move]) => {
      const { state } = move;
      const until = this.#holder.writes.borrowedUntil(state);
      if (!isReady(move) || context.now >= until) {
        this.#giveUp(move);
        return [];
      }
      move.phase = 'claimed';
      // The old owner's lease still counts until the answer: if that owner is expelled, the new one waits for nobody.
      borrowing.notAfter = until;
      if (state.owner !== to) state.callback = undefined;
      // The next write asks for the token again, and so gets its fence from the new owner.
      Object.assign(state, { owner: to, writable: false, listed: true });
      return state.key;
    });
  }

  onClaimed(from: Peer, accepted: boolean): void {
    for (const [borrowing, move] of this.#moves) {
      const { state, phase } = move;
      if (phase !== 'claimed' || state.owner !== from || state.borrowing !== borrowing) continue;
      if (accepted && this.#context.now < this.#holder.writes.borrowedUntil(state)) {
        borrowing.notAfter = Number.POSITIVE_INFINITY;
      } else {
        this.#holder.writes.lose(state);
        this.#holder.advance(state);
      }
    }
  }

  /** Forgets the moves that are over, and lets through what need not be held any longer. */
  advance(): void {
    if (this.#moves.size === 0) return;
    for (const [borrowing, move] of this.#moves) {
      const over = move.state.borrowing !== borrowing || borrowing.notAfter === Number.POSITIVE_INFINITY;
      if (over) this.#moves.delete(borrowing);
      if (!over && this.#holdsBack(move)) this.#context.wake(move.holdUntil);
      else for (const ending of move.held.splice(0)) this.#holder.endBorrowing(ending);
    }
  }

  #holdsBack({ phase, holdUntil }: Move<V, Job>): boolean {
    return phase !== 'stuck' && this.#context.now < holdUntil;
  }

  #giveUp(move: Move<V, Job>): void {
    move.phase = 'stuck';
    this.#holder.writes.want(move.state);
    this.#context.wake(this.#context.now);
  }
}
