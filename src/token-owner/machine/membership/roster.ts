import type { NodeId } from '../../../core/adapters.js';
import { CoveyError } from '../../../core/errors.js';
import { lessDrift } from '../../../link/leases.js';
import { MAX_MEMBERS } from '../../limits.js';
import type { FleetView } from '../inputs.js';
import { stillMissing, survivorsOf, together } from './lost-record.js';
import {
  allowsGrace,
  awaitsWitness,
  emptyRecord,
  type FleetRecord,
  formatted,
  type Missing,
  NEVER_MS,
  needsBeats,
  type RecordedMember,
} from './record.js';
import { Sightings } from './sightings.js';

/** The record names this many of the members that were last expelled. */
const MAX_EXPELLED = 16;
/** Where any member could make a write, they take turns by seniority, this many in a lease. */
const TURNS_PER_LEASE = 8;
const PAST = Number.NEGATIVE_INFINITY;
/** What a client sees in an engine that has no record: a fleet with no members. */
const NO_RECORD = emptyRecord('', false);

interface RosterOptions {
  readonly id: NodeId;
  readonly leaseMs: number;
  readonly graceMs: number;
  /** A client only reads the record. */
  readonly client: boolean;
  /** Asked for each new epoch, since an engine may find that it has lost a record. */
  outlivesMembers(): boolean;
  /** Text that no node has used before. */
  unique(): string;
}

/**
 * Makes leased, numbered views out of one compare-and-swap record, with no clock at the engine and no I/O here.
 *
 * A member's view runs for a lease from when it sent a request that showed it listed and unmarked. Another removes it only
 * after watching one mark stand for that long, so a node that is missing from a view has already stopped acting. The
 * argument, also for heartbeats and for the grace, is in docs/internals/membership-protocol.md.
 */
export class Roster {
  readonly #options: RosterOptions;
  readonly #sightings: Sightings;
  #record: FleetRecord | undefined;
  /** This node's entry in `#record`. */
  #own: RecordedMember | undefined;
  #epochSince = 0;
  #changedAt = 0;
  #rolledBack = false;
  /** When this node last saw the record go back. */
  #rolledBackAt = PAST;
  #incarnation: string;
  /** New for each attempt, so that an earlier one whose answer was lost is never taken for a later one's success. */
  #beat = 0;
  /** When this incarnation sent the last request that renewed its view. */
  #renewedAt = PAST;
  #silent: ReadonlySet<NodeId> = new Set();
  /** Those marked by swaps that may yet take effect, as any may until the record changes. */
  readonly #beingMarked = new Set<NodeId>();
  /** Who may still act in a record that this node knew, and that is lost. */
  #survivors: Missing | undefined;

  constructor(options: RosterOptions) {
    this.#options = options;
    this.#sightings = new Sightings(options.leaseMs);
    this.#incarnation = options.unique();
  }

  get joined(): boolean {
    return this.#own !== undefined && !this.#rolledBack;
  }

  /** Whether only a swap can renew this member's view, so that it will be removed unless it wins one soon. */
  get mustWrite(): boolean {
    const own = this.#own;
    return own !== undefined && (own.readLeaseMs === undefined || own.mark !== undefined);
  }

  /** Takes in a record that differs from the last one, as the engine has just shown it. */
  observe(now: number, record: FleetRecord | undefined): void {
    const known = this.#record;
    const sameEpoch = record !== undefined && record.epoch === known?.epoch;
    const wentBack = sameEpoch && record.revision <= known.revision;
    if (wentBack) this.#rolledBackAt = now;
    this.#rolledBack = wentBack || (sameEpoch && this.#rolledBack);
    if (!sameEpoch || this.#rolledBack) this.#survivors = together(this.#survivors, survivorsOf(known));
    if (!sameEpoch) {
      this.#epochSince = now;
      this.#sightings.clear();
    }
    this.#sightings.observe(now, record?.members ?? [], (member) => this.#isSilent(member));
    this.#record = record;
    this.#changedAt = now;
    this.#beingMarked.clear();
    const wasListed = this.#own !== undefined;
    this.#own = record?.members.find((member) => this.#isSelf(member));
    if (this.joined) this.#survivors = undefined;
    if (wasListed && !this.#own) {
      // This node was removed, and its keys have had other owners since. So it must rejoin as a new incarnation.
      this.#incarnation = this.#options.unique();
      this.#renewedAt = PAST;
    }
  }

  /** The answer to a request sent at `sentAt` was the record last observed. `wrote`: it was a swap, and it won. */
  confirm(sentAt: number, wrote: boolean): void {
    if (this.joined && (wrote || !this.mustWrite)) this.#renewedAt = sentAt;
    // A client cannot start an epoch, and no member will if none saw the revisions that were lost. Once its own view has
    // run out, it has no more reason to doubt the record than a client that has just started.
    const { client, leaseMs } = this.#options;
    if (client && sentAt >= this.#rolledBackAt + leaseMs) this.#rolledBack = false;
  }

  /** Takes in which members do not answer this node, and which do. */
  hear(silent: ReadonlySet<NodeId>, answering: ReadonlySet<NodeId>): void {
    this.#silent = silent;
    for (const member of this.#record?.members ?? []) if (answering.has(member.id)) this.#sightings.heardFrom(member);
  }

  /** When this node next has a reason to write, other than to join or to renew its own view. */
  dueAt(now: number): number {
    const record = this.#record;
    if (!record) return Number.POSITIVE_INFINITY;
    let at = Number.POSITIVE_INFINITY;
    for (const member of record.members) {
      if (member !== this.#own)
        at = Math.min(at, this.#shouldMark(now, member) ? now : this.#sightings.expiryOf(member));
    }
    if (!this.#own) return at;
    // Any write settles whether those marks took effect, and until then this node cannot vouch for their members.
    if (this.#beingMarked.size > 0 && allowsGrace(record)) return now;
    if (!record.trusted) at = Math.min(at, this.#trustedFrom(record.missing) + this.#turnMs());
    return awaitsWitness(record) && this.#isEstablished() ? Math.min(at, this.#changedAt + this.#turnMs()) : at;
  }

  /**
   * The record to write, if there is a reason to: with this node in it and unmarked, the silent marked, and without those
   * that have run out. The machine must be given `view` again before this is sent, since a mark ends this node's vouching.
   */
  proposal(now: number): FleetRecord | undefined {
    const record = this.#base();
    const own = record === this.#record ? this.#own : undefined;
    const rest = record.members.filter((member) => member !== own);
    const expelled = rest.filter((member) => now >= this.#sightings.expiryOf(member));
    const others = rest.filter((member) => !expelled.includes(member));
    const full = others.length >= MAX_MEMBERS;
    const joins = !own && !full && !others.some(({ id }) => id === this.#options.id);
    const beats = needsBeats(others);
    const rewritesOwn = joins || (own !== undefined && (beats || this.mustWrite));
    if (!rewritesOwn && now < this.dueAt(now)) {
      if (own || !full) return undefined;
      throw new CoveyError(
        'OVERLOADED',
        `the fleet already has ${MAX_MEMBERS} members, so this node acts as a client.`,
      );
    }

    const number = record.number + expelled.length + (joins ? 1 : 0);
    const entry = rewritesOwn ? this.#entry(own?.since ?? number, beats) : own;
    const members = [...this.#withMarks(now, others), ...(entry ? [entry] : [])];
    const awaited = stillMissing(record.trusted ? undefined : together(record.missing, this.#survivors), members);
    const trusted = record.trusted || (record === this.#record && now >= this.#trustedFrom(awaited));
    // A member that knows only heartbeats renews its old leases if it comes back, so its keys must be waited for.
    const final = expelled.filter(({ since }) => since !== undefined);
    const lastExpelled = [...(record.expelled ?? []), ...final.map(({ incarnation }) => incarnation)];
    return formatted({
      ...record,
      revision: record.revision + 1,
      number,
      trusted,
      members,
      expelled: lastExpelled.length > 0 ? lastExpelled.slice(-MAX_EXPELLED) : undefined,
      witnessed: own && this.#isEstablished() ? record.number : record.witnessed,
      missing: trusted ? undefined : awaited,
    });
  }

  /** The record without this node, if it is in it. */
  departure(): FleetRecord | undefined {
    const record = this.#record;
    if (!record || !this.#own) return undefined;
    const members = record.members.filter((member) => member !== this.#own);
    return formatted({ ...record, revision: record.revision + 1, number: record.number + 1, members });
  }

  /** The view in the record last observed, by a request sent at `sentAt`. Undefined if it cannot be relied on. */
  view(sentAt: number): FleetView | undefined {
    const record = this.#record ?? NO_RECORD;
    if (this.#rolledBack) return undefined;
    const { leaseMs, graceMs } = this.#options;
    const { epoch, number, trusted, members, expelled } = record;
    const { joined } = this;
    const validUntil = (joined ? this.#renewedAt : sentAt) + lessDrift(leaseMs);
    const view = { epoch, number, trusted, members, expelled, joined, validUntil };
    if (!allowsGrace(record)) return view;
    const overlapped = record.missing !== undefined || (joined ? !this.#isEstablished() : awaitsWitness(record));
    if (!joined) return { ...view, overlapped };
    return {
      ...view,
      overlapped,
      // A marked member has no grace: its marker, whose silence would end it, may be missing from this view.
      graceUntil: this.mustWrite || graceMs === 0 ? undefined : this.#renewedAt + lessDrift(graceMs),
      vouchesFor: members.filter(({ id, mark }) => !mark && !this.#beingMarked.has(id)).map(({ id }) => id),
    };
  }

  /** What the next swap builds on. */
  #base(): FleetRecord {
    const known = this.#record;
    // An empty record may be an old one that the engine went back to, while a later one's members still run.
    if (known && !this.#rolledBack && known.members.length > 0) return known;
    return { ...emptyRecord(this.#options.unique(), this.#options.outlivesMembers()), missing: known?.missing };
  }

  #entry(since: number, beats: boolean): RecordedMember {
    const { id, leaseMs, graceMs } = this.#options;
    return {
      ...this.#own,
      id,
      incarnation: this.#incarnation,
      beat: ++this.#beat,
      leaseMs: beats ? leaseMs : NEVER_MS,
      since,
      readLeaseMs: beats ? undefined : leaseMs,
      graceMs: graceMs || undefined,
      mark: undefined,
    };
  }

  #withMarks(now: number, others: readonly RecordedMember[]): RecordedMember[] {
    const refuted = this.#own?.mark?.id;
    let id: string | undefined;
    return others.map((member) => {
      // Whoever marked this node was wrong, so its other marks go too. Clearing a mark is always safe, and if each of 255
      // members had to win a swap of its own, some would be removed first.
      if (member.mark && member.mark.id === refuted) return { ...member, mark: undefined };
      if (!this.#shouldMark(now, member)) return member;
      this.#beingMarked.add(member.id);
      id ??= this.#options.unique();
      return { ...member, mark: { id, waitMs: this.#waitMsFor(member) } };
    });
  }

  #shouldMark(now: number, member: RecordedMember): boolean {
    if (member.readLeaseMs === undefined || !this.#isSilent(member) || !this.#sightings.mayMark(now, member))
      return false;
    return !member.mark || member.mark.waitMs > this.#waitMsFor(member);
  }

  /** For how long the member may go on acting once this node has marked it. */
  #waitMsFor({ readLeaseMs = 0, graceMs = 0 }: RecordedMember): number {
    const needsMyWord = this.#isEstablished();
    return needsMyWord ? readLeaseMs : Math.max(readLeaseMs, graceMs);
  }

  /** Whether every view that lacks this node ends within a lease, so that nobody can act longer unless it vouches. */
  #isEstablished(): boolean {
    const record = this.#record;
    if (!record || !allowsGrace(record)) return true;
    const since = this.#own?.since;
    return since !== undefined && (since <= (record.witnessed ?? 0) || this.#seniors() === 0);
  }

  /** How many of the members joined before this node. */
  #seniors(): number {
    const own = this.#own?.since ?? Number.POSITIVE_INFINITY;
    return this.#record?.members.filter(({ since = 0 }) => since < own).length ?? 0;
  }

  #turnMs(): number {
    return (this.#seniors() * this.#options.leaseMs) / TURNS_PER_LEASE;
  }

  #trustedFrom(missing: Missing | undefined): number {
    return this.#epochSince + Math.max(this.#options.leaseMs, missing?.graceMs ?? 0);
  }

  /** An earlier process with this node's id counts as silent: its frames would come here. */
  #isSilent(member: RecordedMember): boolean {
    return member.id === this.#options.id ? !this.#isSelf(member) : this.#silent.has(member.id);
  }

  #isSelf(member: RecordedMember): boolean {
    return member.incarnation === this.#incarnation && member.id === this.#options.id;
  }
}
