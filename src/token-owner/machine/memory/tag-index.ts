/** Which slots have which tags. An entry without tags costs nothing here. */
export class TagIndex {
  readonly #bySlot = new Map<number, readonly string[]>();
  readonly #byTag = new Map<string, Set<number>>();

  tagsOf(slot: number): readonly string[] | undefined {
    return this.#bySlot.get(slot);
  }

  slotsWith(tag: string): number[] {
    return [...(this.#byTag.get(tag) ?? [])];
  }

  add(slot: number, tags: readonly string[] | undefined): void {
    if (!tags?.length) return;
    this.#bySlot.set(slot, tags);
    for (const tag of tags) this.#byTag.set(tag, (this.#byTag.get(tag) ?? new Set<number>()).add(slot));
  }

  remove(slot: number): void {
    const tags = this.#bySlot.get(slot);
    if (!tags) return;
    this.#bySlot.delete(slot);
    for (const tag of tags) {
      const slots = this.#byTag.get(tag);
      if (slots?.delete(slot) && slots.size === 0) this.#byTag.delete(tag);
    }
  }
}

/** Whether a purge of `tag`, or without one of everything, covers something with these tags. */
export function covers(tag: string | undefined, tags: readonly string[] | undefined): boolean {
  return tag === undefined || (tags?.includes(tag) ?? false);
}
