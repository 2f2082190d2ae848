import { MAX_RECENT_PURGES } from '../../limits.js';

/**
 * The tags that have been purged while a load or an update was running.
 *
 * A purge invalidates the work that is known to have its tag. But some tags are known only later: those that the value
 * tells, and those of a reader that joins. They are checked against this record when the work ends. Moments are ids from
 * `Context.nextId`, since a clock may stand still.
 */
export class RecentPurges {
  readonly #purgedAt = new Map<string, number>();
  /** Any tag may have been purged up to this moment. */
  #forgottenAt = 0;
  /** The moment of the latest purge of any tag. */
  latest = 0;

  /** `needed` says whether any work is running. */
  add(tag: string, moment: number, needed: boolean): void {
    this.latest = moment;
    if (needed && this.#purgedAt.size < MAX_RECENT_PURGES) this.#purgedAt.set(tag, moment);
    else {
      if (this.#purgedAt.size > 0) this.#purgedAt.clear();
      this.#forgottenAt = moment;
    }
  }

  /** Whether one of `tags` may have been purged since the work began. The work's own, `known` tags are passed over. */
  covers(began: number, tags: readonly string[] | undefined, known: readonly string[] | undefined): boolean {
    if (tags === undefined || tags === known) return false;
    return tags.some((tag) => (this.#purgedAt.get(tag) ?? this.#forgottenAt) > began && !known?.includes(tag));
  }
}
