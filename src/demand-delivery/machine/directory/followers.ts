import type { InvariantCheck } from '../../../core/assert.js';
import { MAX_LOG_BYTES, MAX_LOG_UPDATES } from '../../limits.js';
import type { MirrorMessage } from '../../messages.js';
import { bytesOf, samePosition, type TreePosition, type TreeSnapshot, type TreeUpdate } from '../tree/updates.js';
import type { DirectoryStep } from './outputs.js';

const PART_BYTES = 512 * 1024;
/** An edge whose answer is dropped stops waiting for it after a lease. */
const MAX_HELD_MESSAGES = 1024;

/**
 * A `current` edge is sent the next update unasked, and a `copying` one is fetching the whole tree in parts. An edge that
 * has just been sent an update has no entry, and gets nothing more until its next `follow`.
 */
type Follower =
  | { readonly phase: 'current'; readonly position: TreePosition }
  | { readonly phase: 'copying'; readonly snapshot: TreeSnapshot; nextPage: number };

/** Brings edges from whatever state of the tree they have to the latest, each at its own pace. */
export class Followers {
  readonly #step: DirectoryStep;
  readonly #followers = new Map<string, Follower>();
  readonly #log: TreeUpdate[] = [];
  readonly #tree: { readonly position: TreePosition; snapshot(): TreeSnapshot };
  /** Messages that must not overtake the updates, for edges that are behind. */
  readonly #held = new Map<string, MirrorMessage[]>();
  #logBytes = 0;

  constructor(step: DirectoryStep, tree: { readonly position: TreePosition; snapshot(): TreeSnapshot }) {
    this.#step = step;
    this.#tree = tree;
  }

  /** Call it when the tree has just reached `update.to`. */
  publish(update: TreeUpdate): void {
    this.#log.push(update);
    this.#logBytes += bytesOf(update.pages);
    while (this.#logBytes > MAX_LOG_BYTES || this.#log.length > MAX_LOG_UPDATES) {
      this.#logBytes -= bytesOf(this.#log.shift()?.pages ?? []);
    }
    for (const [edge, follower] of [...this.#followers]) {
      if (follower.phase === 'current') this.onFollow(edge, follower.position);
    }
  }

  onFollow(edge: string, position: TreePosition | undefined): void {
    this.#followers.delete(edge);
    const update = this.#log.findLast(({ from }) => samePosition(position, from));
    if (update) this.#step.send(edge, { type: 'update', ...update });
    else if (position && samePosition(position, this.#tree.position)) {
      this.#followers.set(edge, { phase: 'current', position });
      this.#step.send(edge, { type: 'current' });
      for (const message of this.#held.get(edge) ?? []) this.#step.send(edge, message);
      this.#held.delete(edge);
    } else {
      this.#followers.set(edge, { phase: 'copying', snapshot: this.#tree.snapshot(), nextPage: 0 });
      this.onNextPart(edge);
    }
  }

  onNextPart(edge: string): void {
    const follower = this.#followers.get(edge);
    if (follower?.phase !== 'copying') return;
    const { position, pages } = follower.snapshot;
    const first = follower.nextPage;
    for (let bytes = 0; bytes < PART_BYTES && follower.nextPage < pages.length; follower.nextPage++) {
      bytes += pages[follower.nextPage]?.length ?? 0;
    }
    const last = follower.nextPage === pages.length;
    if (last) this.#followers.delete(edge);
    this.#step.send(edge, { type: 'tree-part', position, pages: pages.slice(first, follower.nextPage), last });
  }

  /** Sends the message once the edge has every update so far. */
  sendWhenCurrent(edge: string, message: MirrorMessage): void {
    if (this.#followers.get(edge)?.phase === 'current') this.#step.send(edge, message);
    else this.#held.set(edge, [...(this.#held.get(edge) ?? []).slice(-MAX_HELD_MESSAGES), message]);
  }

  forget(edge: string): void {
    this.#held.delete(edge);
    this.#followers.delete(edge);
  }

  checkInvariants(check: InvariantCheck): void {
    const latest = this.#tree.position;
    this.#log.forEach(({ to }, index) => {
      const next = this.#log[index + 1]?.from ?? latest;
      check.that(samePosition(to, next), 'the logged updates lead to the latest tree without a gap', to.sequence);
    });
    const bytes = this.#log.reduce((sum, { pages }) => sum + bytesOf(pages), 0);
    check.that(bytes === this.#logBytes && bytes <= MAX_LOG_BYTES, 'the log is counted rightly and within its limit');
    for (const [edge, follower] of this.#followers) {
      const isBehind = follower.phase === 'current' && !samePosition(follower.position, latest);
      check.that(!isBehind, 'an edge that waits for the next update has the latest tree', edge);
    }
  }
}
