import type { NodeId } from '../../../core/adapters.js';
import { CoveyError } from '../../../core/errors.js';
import { lessDrift } from '../../../link/leases.js';
import { MAX_MEMBERS } from '../../limits.js';
import type { FleetView } from '../inputs.js';
import { emptyRecord, type FleetRecord, type RecordedMember } from './record.js';

interface RosterOptions {
  readonly id: NodeId;
  readonly leaseMs: number;
  /** Asked for each new epoch, since an engine may find that it has lost a record. */
  outlivesMembers(): boolean;
  /** Text that no node has used before. */
  unique(): string;
}

/**
 * Makes leased, numbered views out of one compare-and-swap record, with no clock at the engine and no I/O here.
 *
 * A member's view runs for a lease from when it sent its last successful swap. Another removes it only after watching
 * its heartbeat stand still for that long, so a node that is missing from a view has already stopped acting.
 */
export class Roster {
  readonly #options: RosterOptions;
  /** Since when each member's present beat has been in the record, as far as this node has seen. */
  #beats = new Map<string, { readonly beat: number; readonly since: number }>();
  #record: FleetRecord | undefined;
  #epochSince = 0;
  #rolledBack = false;
  #incarnation: string;
  #everJoined = false;
  /** New for each attempt, so that an earlier one whose answer was lost is never taken for a later one's success. */
  #beat = 0;

  constructor(options: RosterOptions) {
    this.#options = options;
    this.#incarnation = options.unique();
  }

  get joined(): boolean {
    return this.#record?.members.some((member) => this.#isSelf(member)) ?? false;
  }

  /** When the first of the other members will have stood still for too long. */
  get nextExpiry(): number {
    const others = this.#record?.members.filter((member) => !this.#isSelf(member)) ?? [];
    return Math.min(...others.map((member) => this.#expiryOf(member)));
  }

  /** Takes in the record as the engine has just shown it. */
  observe(now: number, record: FleetRecord | undefined): void {
    const known = this.#record;
    const sameEpoch = record !== undefined && record.epoch === known?.epoch;
    if (!sameEpoch) this.#epochSince = now;
    this.#rolledBack = sameEpoch && (this.#rolledBack || record.revision < known.revision);
    const beats = sameEpoch ? this.#beats : undefined;
    this.#beats = new Map(
      record?.members.map(({ incarnation, beat }) => {
        const seen = beats?.get(incarnation);
        return [incarnation, seen?.beat === beat ? seen : { beat, since: now }];
      }),
    );
    this.#record = record;
    if (this.joined) this.#everJoined = true;
    else if (this.#everJoined) {
      // This node was removed, and its keys have had other owners since. So it must rejoin as a new incarnation.
      this.#incarnation = this.#options.unique();
      this.#everJoined = false;
    }
  }

  /** The record with this node in it, renewed, and without the dead. Undefined while an earlier process with this id is in it. */
  renewal(now: number): FleetRecord | undefined {
    const { id, leaseMs, outlivesMembers, unique } = this.#options;
    const known = this.#record;
    // An empty record may be an old one that the engine went back to, while a later one's members still run.
    const usable = known && !this.#rolledBack && known.members.length > 0;
    const record = usable ? known : emptyRecord(unique(), outlivesMembers());
    const own = record.members.find((member) => this.#isSelf(member));
    const others = record.members.filter((member) => member !== own && now < this.#expiryOf(member));
    if (others.some((member) => member.id === id)) return undefined;
    if (!own && others.length >= MAX_MEMBERS) {
      throw new CoveyError(
        'OVERLOADED',
        `the fleet already has ${MAX_MEMBERS} members, so this node acts as a client.`,
      );
    }
    const removed = record.members.length - others.length - (own ? 1 : 0);
    return {
      ...record,
      revision: record.revision + 1,
      number: record.number + removed + (own ? 0 : 1),
      trusted: record.trusted || (usable === true && now >= this.#epochSince + leaseMs),
      members: [...others, { ...own, id, incarnation: this.#incarnation, beat: ++this.#beat, leaseMs }],
    };
  }

  /** The record without this node, if it is in it. */
  departure(): FleetRecord | undefined {
    const record = this.#record;
    if (!record || !this.joined) return undefined;
    const members = record.members.filter((member) => !this.#isSelf(member));
    return { ...record, revision: record.revision + 1, number: record.number + 1, members };
  }

  /** The view in the record last observed, by a request sent at `sentAt`. Undefined if it cannot be relied on. */
  view(sentAt: number): FleetView | undefined {
    if (!this.#record || this.#rolledBack) return undefined;
    const { epoch, number, trusted, members } = this.#record;
    return {
      epoch,
      number,
      trusted,
      members,
      joined: this.joined,
      validUntil: sentAt + lessDrift(this.#options.leaseMs),
    };
  }

  #isSelf(member: RecordedMember): boolean {
    return member.incarnation === this.#incarnation && member.id === this.#options.id;
  }

  #expiryOf(member: RecordedMember): number {
    return (this.#beats.get(member.incarnation)?.since ?? Number.POSITIVE_INFINITY) + member.leaseMs;
  }
}
