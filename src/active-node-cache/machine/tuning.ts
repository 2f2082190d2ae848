import type { NodeId } from '../../core/adapters.js';
import { hashText, scramble } from '../../core/hash.js';
import { setNewest, trimOldest } from '../../core/recency.js';
import { MAX_HOPS } from '../limits.js';

/** How far replies spread. `hitsToSpread` is the paper's Nacc and `spread` its Nprop. */
export type Tuning = 'adaptive' | { readonly hitsToSpread: number; readonly spread: number };

/** Decides which replies this node asks to keep, and how far it lets them spread. */
export interface Tuner {
  /** How many nodes may keep a reply that comes from the server, this one included. */
  readonly spread: number;
  /** How many keys the tuner keeps statistics on. */
  readonly size: number;
  /** How many further nodes may keep an entry that had `earlierHits` before this one. */
  spreadOnHit(earlierHits: number): number;
  /** Whether this node asks for a copy of its own. */
  wants(server: NodeId, key: string): boolean;
  /** Notes that a read of `key` at this node was answered with `reply`. */
  observe(server: NodeId, key: string, reply: { stamp: number; strict: boolean }): void;
}

export function tunerFor(tuning: Tuning, maxKeys: number): Tuner {
  if (tuning === 'adaptive') return new AdaptiveTuner(maxKeys);
  const { hitsToSpread, spread } = tuning;
  return {
    spread,
    size: 0,
    spreadOnHit: (earlierHits) => (earlierHits >= hitsToSpread ? spread : 0),
    wants: () => spread > 0,
    observe: () => undefined,
  };
}

interface ReadHistory {
  stamp: number;
  strict: boolean;
  /** The recent share of reads that got the same reply as the read before. */
  repeats: number;
}

/** A new key's `repeats`. It is just above both thresholds, so a new key is cached until it has changed a few times. */
const FIRST_REPEATS = 0.6;
const LEARNING_RATE = 1 / 8;

/**
 * Asks for a copy where it saves more messages than it costs.
 *
 * If a share q of the reads at a node get the same reply as the one before, a copy is used q / (1 − q) times. Each use
 * saves two messages on the upstream link. Invalidating the copy costs one, or two with the acknowledgement of strict
 * freshness. So a copy pays when q is above 1/3, or above 1/2 if strict. q is measured by comparing the stamps of replies,
 * which works with or without a copy, so a node that has stopped caching a key notices when the key becomes stable.
 */
class AdaptiveTuner implements Tuner {
  readonly spread = MAX_HOPS + 1;
  /** Least recently read first. Filed by hash, so that long keys cost no more. A collision may cost hits, never freshness. */
  readonly #histories = new Map<number, ReadHistory>();
  readonly #maxKeys: number;

  constructor(maxKeys: number) {
    this.#maxKeys = maxKeys;
  }

  get size(): number {
    return this.#histories.size;
  }

  spreadOnHit(): number {
    return MAX_HOPS;
  }

  wants(server: NodeId, key: string): boolean {
    const history = this.#histories.get(hashOf(server, key));
    return !history || history.repeats > (history.strict ? 1 / 2 : 1 / 3);
  }

  observe(server: NodeId, key: string, { stamp, strict }: { stamp: number; strict: boolean }): void {
    const hash = hashOf(server, key);
    const known = this.#histories.get(hash);
    const repeats = known
      ? known.repeats + LEARNING_RATE * (Number(known.stamp === stamp) - known.repeats)
      : FIRST_REPEATS;
    setNewest(this.#histories, hash, { stamp, strict, repeats });
    trimOldest(this.#histories, this.#maxKeys);
  }
}

function hashOf(server: NodeId, key: string): number {
  return scramble(hashText(server)) ^ hashText(key);
}
