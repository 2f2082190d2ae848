import { parentOf } from '../../../core/paths.js';
import { setNewest, trimOldest } from '../../../core/recency.js';
import { NEW_GENERATIONS } from '../../limits.js';
import type { MountId } from '../mounts.js';
import { Allowance } from './allowance.js';
import type { CacheIndex } from './cache-index.js';
import type { Neighbours } from './neighbours.js';
import type { EdgeStep } from './outputs.js';
import type { Rechecks } from './rechecks.js';

const MAX_FOLDERS = 10_000;

/** Who has seen the change. Only what an edge has seen itself is passed on, so notices never go round. */
type Witness = 'this-edge' | 'another';

interface MountState {
  readonly allowance: Allowance;
  /** The moment at which the present generation began. */
  since: number;
  /** A change that was seen while the rate allowed no new generation. */
  owed: Witness | undefined;
}

interface GenerationParts {
  readonly step: EdgeStep;
  readonly index: CacheIndex;
  readonly neighbours: Neighbours;
  readonly rechecks: Rechecks;
}

/**
 * Keeps two states of one origin from being served together.
 *
 * An edge holds Release, the repository is republished, and a client gets the old Release and the new Packages, which do
 * not match. So one sign of a change begins a new generation of the mount: nothing that was learnt of it earlier is
 * served before the origin has confirmed it, by a look-up of that file or by a whole new walk.
 */
export class Generations {
  readonly #parts: GenerationParts;
  readonly #mounts = new Map<MountId, MountState>();
  /** The moment at which an unknown file was last found in or below each folder. */
  readonly #newFileAt = new Map<string, number>();
  #moments = 0;

  constructor(parts: GenerationParts) {
    this.#parts = parts;
  }

  /** A number that is greater than every earlier one. Times would not do, since many things happen at the same time. */
  moment(): number {
    return ++this.#moments;
  }

  isCurrent(mount: MountId, moment: number): boolean {
    return moment > this.#stateOf(mount).since;
  }

  /** Without a listing, a file that is seen for the first time may be newer than the indexes beside and above it. */
  onNewFile(mount: MountId, path: string): void {
    const moment = this.moment();
    for (let folder = path; folder !== mount.path; ) {
      folder = parentOf(folder);
      setNewest(this.#newFileAt, folder, moment);
    }
    trimOldest(this.#newFileAt, MAX_FOLDERS);
  }

  hasNewFileSince(path: string, moment: number): boolean {
    return moment < (this.#newFileAt.get(parentOf(path)) ?? 0);
  }

  onChange(mount: MountId, witness: Witness): void {
    const { step } = this.#parts;
    const state = this.#stateOf(mount);
    const isScheduled = state.owed !== undefined;
    if (state.owed !== 'this-edge') state.owed = witness;
    if (isScheduled) return;
    const begin = (): void => {
      if (state.owed === 'this-edge') this.tellEdges(mount.path, false);
      state.owed = undefined;
      state.allowance.spend(step.now);
      this.begin(mount, false);
    };
    if (state.allowance.nextAt <= step.now) begin();
    else step.at(state.allowance.nextAt, begin);
  }

  begin(mount: MountId, walkAtOnce: boolean): void {
    this.#stateOf(mount).since = this.moment();
    this.#parts.index.expireUnvalidated(mount.path);
    if (mount.rules.listings) this.#parts.rechecks.askForWalk(mount, walkAtOnce);
  }

  /** Urgent, so that no later request of this edge's overtakes it and is answered with a purged copy. */
  tellEdges(path: string, purge: boolean): void {
    const { step, neighbours } = this.#parts;
    for (const edge of neighbours.connected) step.send(edge, { type: 'changed', path, purge }, 'urgent');
  }

  #stateOf(mount: MountId): MountState {
    const state = this.#mounts.get(mount) ?? { allowance: new Allowance(NEW_GENERATIONS), since: 0, owed: undefined };
    this.#mounts.set(mount, state);
    return state;
  }
}
