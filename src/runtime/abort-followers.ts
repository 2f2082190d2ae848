/** Tells items when their signal aborts. One listener per signal: Node would report one for each item as a leak. */
export class AbortFollowers<Item> {
  readonly #bySignal = new Map<AbortSignal, { items: Set<Item>; listener(): void }>();
  readonly #onAbort: (item: Item, reason: unknown) => void;

  constructor(onAbort: (item: Item, reason: unknown) => void) {
    this.#onAbort = onAbort;
  }

  add(signal: AbortSignal, item: Item): void {
    const followed = this.#bySignal.get(signal);
    if (followed) {
      followed.items.add(item);
      return;
    }
    const items = new Set([item]);
    const listener = (): void => {
      for (const follower of items) this.#onAbort(follower, signal.reason);
    };
    this.#bySignal.set(signal, { items, listener });
    signal.addEventListener('abort', listener);
  }

  delete(signal: AbortSignal, item: Item): void {
    const followed = this.#bySignal.get(signal);
    if (!followed?.items.delete(item) || followed.items.size > 0) return;
    this.#bySignal.delete(signal);
    signal.removeEventListener('abort', followed.listener);
  }
}
