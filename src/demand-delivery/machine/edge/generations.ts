import { parentOf } from '../../../core/paths.js';
import { setNewest, trimOldest } from '../../../core/recency.js';
import { CHANGE_NOTICES } from '../../limits.js';
import type { Message } from '../../messages.js';
import type { MountId } from '../mounts.js';
import { Throttle } from './allowance.js';
import type { CacheIndex } from './cache-index.js';
import type { Neighbours } from './neighbours.js';
import type { EdgeStep } from './outputs.js';
import type { Rechecks } from './rechecks.js';

const MAX_FOLDERS = 10_000;

/** Who has seen the change. Only what an edge has seen itself is passed on, so notices never go round. */
type Witness = 'this-edge' | 'another';

interface MountState {
  /** The moment at which the present generation began. */
  since: number;
  readonly notices: Throttle;
  readonly renewals: Throttle;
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

  /** Whether the tree's versions may be those of an earlier generation. */
  doubtsTree(mount: MountId): boolean {
    return this.#stateOf(mount).renewals.isOwed || this.#parts.rechecks.isAwaitingWalk(mount);
  }

  /** The doubt begins at once, and costs at most one look-up for each read. What costs more is done at a bounded rate. */
  onChange(mount: MountId, witness: Witness): void {
    const state = this.#stateOf(mount);
    state.since = this.moment();
    if (witness === 'this-edge') state.notices.trigger();
    state.renewals.trigger();
  }

  /** An operator's word needs no sign, and no rate applies to it. */
  onRefresh(mount: MountId): void {
    this.#stateOf(mount).since = this.moment();
    this.#renew(mount, true);
  }

  /** Urgent, so that no later request of this edge's overtakes it and is answered with a purged copy. */
  tellEdges(path: string, cause: Message<'changed'>['cause']): void {
    const { step, neighbours } = this.#parts;
    for (const edge of neighbours.connected) step.send(edge, { type: 'changed', path, cause }, 'urgent');
  }

  #renew(mount: MountId, walkAtOnce: boolean): void {
    this.#parts.index.expireUnvalidated(mount.path);
    if (mount.rules.listings) this.#parts.rechecks.askForWalk(mount, walkAtOnce);
  }

  #stateOf(mount: MountId): MountState {
    const { step } = this.#parts;
    const state = this.#mounts.get(mount) ?? {
      since: 0,
      notices: new Throttle(step, CHANGE_NOTICES, () => this.tellEdges(mount.path, 'seen')),
      renewals: new Throttle(step, CHANGE_NOTICES, () => this.#renew(mount, false)),
    };
    this.#mounts.set(mount, state);
    return state;
  }
}
