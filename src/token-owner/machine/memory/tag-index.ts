/** Which slots have which tags. An entry without tags costs nothing here. */
export class TagIndex {
  readonly #bySlot: (readonly string[] | undefined)[] = [];
  readonly #byTag = new Map<string, Set<number>>();
  /** The slots that each purged tag had at its purge, until they have been removed. */
  readonly #purged: { readonly slots: Set<number>; readonly rest: Iterator<number> }[] = [];

  get purging(): boolean {
    return this.#purged.length > 0;
  }

  /** An entry that two purges cover counts twice. */
  get purgedCount(): number {
    return this.#purged.reduce((sum, { slots }) => sum + slots.size, 0);
  }

  tagsOf(slot: number): readonly string[] | undefined {
    return slot < this.#bySlot.length ? this.#bySlot[slot] : undefined;
  }

  add(slot: number, tags: readonly string[] | undefined): void {
    if (!tags?.length) return;
    this.#bySlot[slot] = tags;
    for (const tag of tags) {
      const slots = this.#byTag.get(tag);
      if (slots) slots.add(slot);
      else this.#byTag.set(tag, new Set([slot]));
    }
  }

  remove(slot: number): void {
    const tags = this.tagsOf(slot);
    if (!tags) return;
    this.#bySlot[slot] = undefined;
    for (const { slots } of this.#purged) slots.delete(slot);
    for (const tag of tags) {
      const slots = this.#byTag.get(tag);
      if (slots?.delete(slot) && slots.size === 0) this.#byTag.delete(tag);
    }
  }

  /** Marks every entry that has the tag now, in constant time. An entry that is given the tag later is not marked. */
  purge(tag: string): void {
    const slots = this.#byTag.get(tag);
    if (!slots) return;
    this.#byTag.delete(tag);
    this.#purged.push({ slots, rest: slots.values() });
  }

  isPurged(slot: number): boolean {
    for (const { slots } of this.#purged) if (slots.has(slot)) return true;
    return false;
  }

  /** A marked slot, which the caller must remove. The latest purge comes first, so that a small one is over at once. */
  nextPurged(): number | undefined {
    for (let purge = this.#purged.at(-1); purge; purge = this.#purged.at(-1)) {
      const next = purge.rest.next();
      if (!next.done) return next.value;
      this.#purged.pop();
    }
    return undefined;
  }
}

/** Whether a purge of `tag`, or without one of everything, covers something with these tags. */
export function covers(tag: string | undefined, tags: readonly string[] | undefined): boolean {
  return tag === undefined || (tags?.includes(tag) ?? false);
}

/** Whether something with `tags` may go to a reader that names `named`. A purge of a tag that it lacks may have missed it. */
export function hasTags(tags: readonly string[] | undefined, named: readonly string[] | undefined): boolean {
  if (named !== undefined) for (const tag of named) if (!tags?.includes(tag)) return false;
  return true;
}

/** Returns `tags` itself if `more` adds nothing. */
export function mergeTags(
  tags: readonly string[] | undefined,
  more: readonly string[] | undefined,
): readonly string[] | undefined {
  if (hasTags(tags, more)) return tags;
  return [...new Set([...(tags ?? []), ...(more ?? [])])];
}
