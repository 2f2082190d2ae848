import type { KeyScope } from './path-protocol.js';

interface Branch<Item> {
  readonly name: string;
  readonly parent: Branch<Item> | undefined;
  readonly children: Map<string, Branch<Item>>;
  readonly items: Set<Item>;
}

/** About what one name in a path costs in memory. */
const BRANCH_BYTES = 400;

/** The most memory that filing something under `path` takes. */
export function indexBytes(path: string): number {
  return 2 * path.length + BRANCH_BYTES * namesOf(path).length;
}

/**
 * Items filed by paths of slash-separated names, so that a subtree is found without a look at the rest.
 * Empty names are ignored, so "/a//b" and "a/b" are one path. That can only make an invalidation drop more than it must.
 */
export class PathIndex<Item> {
  readonly #root = branch<Item>('', undefined);

  add(path: string, item: Item): void {
    let at = this.#root;
    for (const name of namesOf(path)) {
      const child = at.children.get(name) ?? branch(name, at);
      at.children.set(name, child);
      at = child;
    }
    at.items.add(item);
  }

  delete(path: string, item: Item): void {
    let at = this.#find(path);
    at?.items.delete(item);
    for (; at?.parent && at.items.size === 0 && at.children.size === 0; at = at.parent) {
      at.parent.children.delete(at.name);
    }
  }

  has(path: string, item: Item): boolean {
    return this.#find(path)?.items.has(item) ?? false;
  }

  /** Every item that any of the scopes covers. */
  within(scopes: readonly KeyScope[]): Set<Item> {
    const found = new Set<Item>();
    for (const scope of scopes) {
      const open = [this.#find(pathOf(scope))];
      for (let at = open.pop(); at; at = open.pop()) {
        for (const item of at.items) found.add(item);
        if (typeof scope !== 'string') for (const child of at.children.values()) open.push(child);
      }
    }
    return found;
  }

  /** Whether an item at `path` (`exact`) or at one of its ancestors passes the test. */
  someAlong(path: string, test: (item: Item, exact: boolean) => boolean): boolean {
    const names = namesOf(path);
    let at: Branch<Item> | undefined = this.#root;
    for (let depth = 0; at; depth++) {
      const name = names[depth];
      for (const item of at.items) if (test(item, name === undefined)) return true;
      at = name === undefined ? undefined : at.children.get(name);
    }
    return false;
  }

  #find(path: string): Branch<Item> | undefined {
    let at: Branch<Item> | undefined = this.#root;
    for (const name of namesOf(path)) at = at?.children.get(name);
    return at;
  }
}

export function pathOf(scope: KeyScope): string {
  return typeof scope === 'string' ? scope : scope.subtree;
}

function namesOf(path: string): string[] {
  return path.split('/').filter((name) => name !== '');
}

function branch<Item>(name: string, parent: Branch<Item> | undefined): Branch<Item> {
  return { name, parent, children: new Map(), items: new Set() };
}
