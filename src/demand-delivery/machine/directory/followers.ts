import type { LinkOutput } from '../../../core/outputs.js';
import { type MirrorMessage, send } from '../../messages.js';
import { bytesOf, samePosition, type TreePosition, type TreeSnapshot, type TreeUpdate } from '../tree/updates.js';

/** What is kept of past updates. An edge that needs more gets the whole tree. */
const MAX_LOG_BYTES = 8 * 1024 * 1024;
const MAX_LOG_UPDATES = 1024;
const PART_BYTES = 512 * 1024;

type Out = { push(output: LinkOutput<MirrorMessage>): void };

/** An edge that is in neither state owes the next message. */
type Follower =
  | { readonly phase: 'current'; readonly position: TreePosition }
  | { readonly phase: 'copying'; readonly snapshot: TreeSnapshot; nextPage: number };

/** Brings edges from whatever state of the tree they have to the latest, each at its own pace. */
export class Followers {
  readonly #followers = new Map<string, Follower>();
  readonly #log: TreeUpdate[] = [];
  readonly #tree: { readonly position: TreePosition; snapshot(): TreeSnapshot };
  #logBytes = 0;

  constructor(tree: { readonly position: TreePosition; snapshot(): TreeSnapshot }) {
    this.#tree = tree;
  }

  /** Call it when the tree has just reached `update.to`. */
  publish(update: TreeUpdate, out: Out): void {
    this.#log.push(update);
    this.#logBytes += bytesOf(update.pages);
    while (this.#logBytes > MAX_LOG_BYTES || this.#log.length > MAX_LOG_UPDATES) {
      this.#logBytes -= bytesOf(this.#log.shift()?.pages ?? []);
    }
    for (const [edge, follower] of [...this.#followers]) {
      if (follower.phase === 'current') this.onFollow(edge, follower.position, out);
    }
  }

  onFollow(edge: string, position: TreePosition | undefined, out: Out): void {
    this.#followers.delete(edge);
    const update = this.#log.findLast(({ from }) => samePosition(position, from));
    if (update) out.push(send(edge, { type: 'update', ...update }));
    else if (position && samePosition(position, this.#tree.position)) {
      this.#followers.set(edge, { phase: 'current', position });
      out.push(send(edge, { type: 'current' }));
    } else {
      this.#followers.set(edge, { phase: 'copying', snapshot: this.#tree.snapshot(), nextPage: 0 });
      this.onNextPart(edge, out);
    }
  }

  onNextPart(edge: string, out: Out): void {
    const follower = this.#followers.get(edge);
    if (follower?.phase !== 'copying') return;
    const { position, pages } = follower.snapshot;
    const first = follower.nextPage;
    for (let bytes = 0; bytes < PART_BYTES && follower.nextPage < pages.length; follower.nextPage++) {
      bytes += pages[follower.nextPage]?.length ?? 0;
    }
    const last = follower.nextPage === pages.length;
    if (last) this.#followers.delete(edge);
    out.push(send(edge, { type: 'tree-part', position, pages: pages.slice(first, follower.nextPage), last }));
  }

  forget(edge: string): void {
    this.#followers.delete(edge);
  }
}
