import type { NodeId } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import { isWithin } from '../../../core/paths.js';
import { MAX_HINTS } from '../../limits.js';
import type { Announcement } from '../../messages.js';

/** What the other edges have said that they hold. */
export class Hints {
  readonly #byEdge = new Map<NodeId, Map<string, Announcement>>();
  #count = 0;

  add(edge: NodeId, file: Announcement): void {
    this.remove(edge, file.path);
    if (this.#count >= MAX_HINTS) return;
    this.#byEdge.set(edge, (this.#byEdge.get(edge) ?? new Map<string, Announcement>()).set(file.path, file));
    this.#count++;
  }

  remove(edge: NodeId, path: string): void {
    if (this.#byEdge.get(edge)?.delete(path)) this.#count--;
  }

  get size(): number {
    return this.#count;
  }

  forgetWithin(directory: string): void {
    for (const [edge, files] of this.#byEdge) {
      for (const path of files.keys()) if (isWithin(path, directory)) this.remove(edge, path);
    }
  }

  forget(edge: NodeId): void {
    this.#count -= this.#byEdge.get(edge)?.size ?? 0;
    this.#byEdge.delete(edge);
  }

  /** The edges that hold a version. `file` is what they all announced, and is absent if they disagree. */
  find(path: string, version: string): { holders: NodeId[]; file?: Announcement } {
    const holders: NodeId[] = [];
    const byChecksum = new Map<string, Announcement>();
    for (const [edge, files] of this.#byEdge) {
      const file = files.get(path);
      if (file?.version !== version) continue;
      holders.push(edge);
      byChecksum.set(file.checksum, file);
    }
    return byChecksum.size === 1 ? { holders, file: [...byChecksum.values()][0] } : { holders };
  }

  checkInvariants(check: InvariantCheck): void {
    let count = 0;
    for (const files of this.#byEdge.values()) count += files.size;
    check.that(count === this.#count, 'the count of hints matches the hints');
  }
}
