import type { NameRequest, Tuning } from 'covey-cache';
import { seededRandom } from '../../src/core/hash.js';
import { Chain } from './chain.js';

const NAMES = 100;
const BUSY_NAMES = NAMES / 10;
const BUSY_SHARE = 0.98;

/** The paper's (Nacc, Nprop), from the weakest limit to the strongest, and its baseline. */
export const FIXED: Readonly<Record<string, Tuning>> = {
  '(1,4)': { hitsToSpread: 1, spread: 4 },
  '(1,2)': { hitsToSpread: 1, spread: 2 },
  '(1,1)': { hitsToSpread: 1, spread: 1 },
  '(2,1)': { hitsToSpread: 2, spread: 1 },
  '(4,1)': { hitsToSpread: 4, spread: 1 },
  '(6,1)': { hitsToSpread: 6, spread: 1 },
  'no cache': { hitsToSpread: 1, spread: 0 },
};

export interface Workload {
  readonly operations: number;
  readonly updateShare: number;
  /** Which tenth of the names takes nearly all updates. Default: none does. */
  readonly busyTenth?: number;
}

export interface Measures {
  readonly hopsPerLookup: number;
  /** Per operation, as are the others. Counts every message, those of leases too. */
  readonly packets: number;
  readonly invalidations: number;
}

/** One network with 50 of 100 names registered. The same seed gives every setting the same operations. */
export class Experiment {
  readonly #chain: Chain;
  readonly #random: () => number;
  readonly #registered = new Map<string, string>();
  #versions = 0;

  constructor(tuning: Tuning, freshness: 'strict' | 'eventual', seed = 1) {
    this.#chain = new Chain(tuning, freshness);
    this.#random = seededRandom(seed);
    while (this.#registered.size < NAMES / 2) {
      const name = this.#pick(0, NAMES);
      if (!this.#registered.has(name)) this.#chain.send(this.#toggle(name));
    }
  }

  /** Goes on from where the last run stopped. Throws if any answer is wrong. */
  run({ operations, updateShare, busyTenth }: Workload): Measures {
    const sum = { lookups: 0, lookupHops: 0, hops: 0, invalidations: 0, leases: 0 };
    for (let count = 0; count < operations; count++) {
      const isUpdate = this.#random() < updateShare;
      const busy = isUpdate && busyTenth !== undefined && this.#random() < BUSY_SHARE;
      const name = busy ? this.#pick(busyTenth * BUSY_NAMES, BUSY_NAMES) : this.#pick(0, NAMES);
      const { reply, traffic } = this.#chain.send(isUpdate ? this.#toggle(name) : { type: 'LOOKUP', name });
      const found = reply.type === 'OK' ? reply.resource : undefined;
      if (isUpdate ? reply.type !== 'OK' : found !== this.#registered.get(name)) {
        throw new Error(`Operation ${count} on ${name} got ${JSON.stringify(reply)}.`);
      }
      sum.lookups += isUpdate ? 0 : 1;
      sum.lookupHops += isUpdate ? 0 : traffic.hops;
      sum.hops += traffic.hops;
      sum.invalidations += traffic.invalidations;
      sum.leases += traffic.leases;
    }
    return {
      hopsPerLookup: sum.lookupHops / sum.lookups,
      packets: (sum.hops + sum.invalidations + sum.leases) / operations,
      invalidations: sum.invalidations / operations,
    };
  }

  #pick(first: number, count: number): string {
    return `/name-${first + Math.floor(this.#random() * count)}`;
  }

  /** Deletes a name that exists and adds one that does not, so that every update succeeds. */
  #toggle(name: string): NameRequest {
    if (this.#registered.delete(name)) return { type: 'DELNAME', name };
    const resource = `resource-${this.#versions++}`;
    this.#registered.set(name, resource);
    return { type: 'ADDNAME', name, resource };
  }
}
