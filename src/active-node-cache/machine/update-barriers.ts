import { PathIndex, pathOf } from './path-index.js';
import type { KeyScope } from './path-protocol.js';

/** Beyond this many fallen fences they are forgotten, at the price of the reads then in progress. */
const MAX_FALLEN = 4096;
const STANDING = Number.POSITIVE_INFINITY;

interface Post {
  readonly path: string;
  readonly subtree: boolean;
  fellAt: number;
}

export type Fence = readonly Post[];

/**
 * Marks keys that may be changing. The server's answer to a read is kept only if no fence around it stood at any
 * moment of the read. What a reply depends on is known only when it comes, so fences are remembered after they fall.
 */
export class Fences {
  readonly #posts = new PathIndex<Post>();
  readonly #fallen: Post[] = [];
  #moment = 0;
  #forgottenThrough = 0;

  /** Note this when a read starts. It counts the fences that have fallen. */
  get moment(): number {
    return this.#moment;
  }

  raise(scopes: readonly KeyScope[]): Fence {
    return scopes.map((scope) => {
      const post = { path: pathOf(scope), subtree: typeof scope !== 'string', fellAt: STANDING };
      this.#posts.add(post.path, post);
      return post;
    });
  }

  lower(fence: Fence): void {
    this.#moment++;
    for (const post of fence) {
      post.fellAt = this.#moment;
      this.#fallen.push(post);
    }
    if (this.#fallen.length > MAX_FALLEN) this.forgetFallen();
  }

  /** Costs nothing while no read is in progress. */
  forgetFallen(): void {
    for (const post of this.#fallen.splice(0)) this.#posts.delete(post.path, post);
    this.#forgottenThrough = this.#moment;
  }

  stoodSince(moment: number, paths: readonly string[]): boolean {
    const crosses = (post: Post, exact: boolean): boolean => post.fellAt > moment && (exact || post.subtree);
    return this.#forgottenThrough > moment || paths.some((path) => this.#posts.someAlong(path, crosses));
  }
}
