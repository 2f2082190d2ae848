import { seededRandom } from '../../../core/hash.js';
import type { Copy } from '../../messages.js';
import type { Context } from './context.js';
import type { Peer } from './peer.js';

/** Decides where an evicted master goes: the paper's formulas (1) and (2), and its baselines. */
export class Placement {
  readonly #context: Context;
  readonly #random: () => number;

  constructor(context: Context) {
    this.#context = context;
    this.#random = seededRandom(context.config.seed);
  }

  /** The node that should take the master that `from` gave up, or undefined if the fleet should let it go. */
  choose(copy: Pick<Copy, 'idleMs' | 'uses' | 'forwarded'>, from: Peer, handedOn: boolean): Peer | undefined {
    const context = this.#context;
    const { policy } = context;
    if (policy.forwarding === 'never' && !handedOn) return undefined;
    const atRandom = policy.forwarding === 'once-at-random' && !handedOn;
    if (atRandom && copy.forwarded) return undefined;
    const own = copy.idleMs * policy.weightOf(policy.queueOf(true, copy.uses));
    let greatest = atRandom ? -1 : own * policy.forwardingMargin - (handedOn ? Number.MIN_VALUE : 0);
    let chosen: Peer | undefined;
    for (const peer of context.peers.values()) {
      if (peer === from || !context.isReady(peer)) continue;
      const idleness = this.#idlenessOf(peer);
      const score = atRandom && idleness >= 0 ? this.#random() : idleness;
      if (score <= greatest) continue;
      greatest = score;
      chosen = peer;
    }
    return chosen;
  }

  /** Like `choose`, at the key's owner, which keeps the master itself if it is about as good a place. */
  chooseAsOwner(copy: Copy, from: Peer, handedOn: boolean): Peer | undefined {
    const chosen = this.choose(copy, from, handedOn);
    const { self } = this.#context;
    return chosen && from !== self && this.#prefersOwnerTo(chosen) ? self : chosen;
  }

  /**
   * Whether this node, as the key's owner, should keep the value that it fetches from `master`, and be the master itself.
   * That adds a copy to the fleet. So once memory is full, it is only for a key that several `holders` have shown to be shared.
   */
  ownerTakesMaster(master: Peer, holders: number): boolean {
    return this.#prefersOwnerTo(master) && (holders >= 2 || (this.#context.self.status?.room ?? 0) > 0);
  }

  /** Whether a master should rather be at this node, which owns its key, than at `other`. */
  #prefersOwnerTo(other: Peer): boolean {
    const { policy, self, caching } = this.#context;
    return (
      policy.mastersRestAtOwner &&
      caching &&
      this.#idlenessOf(self) * policy.forwardingMargin >= this.#idlenessOf(other)
    );
  }

  #idlenessOf(peer: Peer): number {
    const context = this.#context;
    if (peer === context.self && context.isStatusDue(peer)) {
      peer.status = context.statusFor(peer);
      peer.statusAt = context.now;
    }
    return peer.idleness(context.now);
  }
}
