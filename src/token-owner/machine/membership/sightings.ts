import type { RecordedMember } from './record.js';

/** A member that goes on clearing its marks is marked again after one lease, then two, and at most this many. */
const MAX_BACK_OFF_LEASES = 4;

interface Sighting {
  readonly member: RecordedMember;
  /** When this node first saw the member's present beat, and its present mark. */
  readonly beatSince: number;
  readonly markSince: number;
  /** The member was silent to this node, yet cleared its mark. So it is alive, and another mark would be wasted. */
  backOff: { readonly until: number; readonly spanMs: number } | undefined;
}

/** What one node has seen of the members' beats and marks, on its own clock: whom it may remove, and whom it may mark. */
export class Sightings {
  readonly #leaseMs: number;
  #byIncarnation = new Map<string, Sighting>();
  #noMarksUntil = Number.NEGATIVE_INFINITY;

  constructor(leaseMs: number) {
    this.#leaseMs = leaseMs;
  }

  /** For a new epoch, in which nothing that was seen before counts. */
  clear(): void {
    this.#byIncarnation.clear();
  }

  observe(now: number, members: readonly RecordedMember[], isSilent: (member: RecordedMember) => boolean): void {
    const earlier = this.#byIncarnation;
    this.#byIncarnation = new Map();
    for (const member of members) {
      const seen = earlier.get(member.incarnation);
      const sameBeat = seen?.member.beat === member.beat;
      const sameMark = seen !== undefined && seen.member.mark?.id === member.mark?.id;
      const refuted = seen !== undefined && !sameBeat && member.readLeaseMs !== undefined && isSilent(member);
      this.#byIncarnation.set(member.incarnation, {
        member,
        beatSince: sameBeat ? seen.beatSince : now,
        markSince: sameMark ? seen.markSince : now,
        backOff: refuted ? this.#backOff(now, seen) : seen?.backOff,
      });
    }
  }

  /** From when the member has certainly stopped acting, unless the record changes first. */
  expiryOf({ incarnation, leaseMs, mark }: RecordedMember): number {
    const seen = this.#byIncarnation.get(incarnation);
    if (!seen) return Number.POSITIVE_INFINITY;
    return Math.min(seen.beatSince + leaseMs, mark ? seen.markSince + mark.waitMs : Number.POSITIVE_INFINITY);
  }

  mayMark(now: number, { incarnation }: RecordedMember): boolean {
    return now >= this.#noMarksUntil && now >= (this.#byIncarnation.get(incarnation)?.backOff?.until ?? now);
  }

  /** The member answers this node, so its next silence is news. */
  heardFrom({ incarnation }: RecordedMember): void {
    const seen = this.#byIncarnation.get(incarnation);
    if (seen) seen.backOff = undefined;
  }

  #backOff(now: number, { backOff }: Sighting): Sighting['backOff'] {
    const leaseMs = this.#leaseMs;
    // A node that reaches no peer would otherwise mark all the rest at once, and again after each that answers.
    this.#noMarksUntil = now + leaseMs / 2;
    const spanMs = backOff ? Math.min(2 * backOff.spanMs, MAX_BACK_OFF_LEASES * leaseMs) : leaseMs;
    return { until: now + spanMs, spanMs };
  }
}
