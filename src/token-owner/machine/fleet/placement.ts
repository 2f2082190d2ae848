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
    const { policy, now } = context;
    if (policy.forwarding === 'never' && !handedOn) return undefined;
    const atRandom = policy.forwarding === 'once-at-random' && !handedOn;
    if (atRandom && copy.forwarded) return undefined;
    const own = copy.idleMs * policy.weightOf(policy.queueOf(true, copy.uses));
    let greatest = atRandom ? -1 : own * policy.forwardingMargin - (handedOn ? Number.MIN_VALUE : 0);
    let chosen: Peer | undefined;
    for (const peer of context.peers.values()) {
      if (peer === from || !context.isReady(peer)) continue;
      if (peer === context.self) {
        peer.status = context.status();
        peer.statusAt = now;
      }
      const idleness = peer.idleness(now);
      const score = atRandom && idleness >= 0 ? this.#random() : idleness;
      if (score <= greatest) continue;
      greatest = score;
      chosen = peer;
    }
    return chosen;
  }
}
