import type { NodeId } from '../../../core/adapters.js';
import { CoveyError } from '../../../core/errors.js';

const PLAIN_FORMAT = 1;
/**
 * The same fields, in a fleet with `engineGraceMs`. The number keeps out members that know only heartbeats: such a member
 * would take its keys a lease after joining, while members that are cut off from the engine still vouch for each other.
 */
const GRACE_FORMAT = 1.1;

/**
 * The `leaseMs` of a member that does not beat. With its real lease there, a node that knows only heartbeats could read the
 * record, stall for a lease, and then remove every member in the swap by which it joins, while they all still act.
 */
export const NEVER_MS = 1e21;

/** Says that a member has been silent. Whoever has watched it stand for `waitMs` may remove that member. */
export interface Mark {
  /** Shared by the marks of one swap, and never used again. */
  readonly id: string;
  readonly waitMs: number;
}

export interface RecordedMember {
  readonly id: NodeId;
  readonly incarnation: string;
  /** Grows when the member writes its own entry. Whoever sees it stand still for `leaseMs` may remove the member. */
  readonly beat: number;
  readonly leaseMs: number;
  /** The number of the view that it joined. Absent for a member that knows only heartbeats. */
  readonly since?: number;
  /** Present while the member renews its view by reading: for how long it acts after a read that shows it unmarked. */
  readonly readLeaseMs?: number;
  /** Its `engineGraceMs`. Absent for 0. */
  readonly graceMs?: number;
  readonly mark?: Mark;
}

/** Members of a lost record that may still be acting in it, for `graceMs` at most. */
export interface Missing {
  readonly ids: readonly NodeId[];
  readonly graceMs: number;
}

/** What a membership engine keeps for a fleet, as JSON. Fields that a later release adds are preserved. */
export interface FleetRecord {
  readonly format: number;
  readonly epoch: string;
  /** Grows with every write, so that a record that went back in time is noticed. */
  readonly revision: number;
  /** The view's number. */
  readonly number: number;
  /** Set once the epoch is a lease old and nobody is `missing`: no view of an earlier one can be in use any more. */
  readonly trusted: boolean;
  readonly members: readonly RecordedMember[];
  /** The incarnations that were last removed for their silence. Unlike a member that leaves, they left no lease running. */
  readonly expelled?: readonly string[];
  /** With the grace: each view with a lower number has a member that has stopped vouching for it. */
  readonly witnessed?: number;
  readonly missing?: Missing;
}

export function emptyRecord(epoch: string, trusted: boolean): FleetRecord {
  return { format: PLAIN_FORMAT, epoch, revision: 0, number: 0, trusted, members: [] };
}

/** Whether members may act on each other's word in this record's view. */
export function allowsGrace(record: FleetRecord): boolean {
  return record.format === GRACE_FORMAT;
}

/** Whether a member has joined that no earlier member is known to have seen. */
export function awaitsWitness({ members, witnessed }: FleetRecord): boolean {
  return witnessed !== undefined && members.some(({ since = 0 }) => since > witnessed);
}

/** Whether some member knows only heartbeats, so that all must beat. */
export function needsBeats(members: readonly RecordedMember[]): boolean {
  return members.some(({ since }) => since === undefined);
}

/** The record in the format that its members call for. */
export function formatted(record: FleetRecord): FleetRecord {
  const { members, missing, number } = record;
  const graceful = !needsBeats(members) && (missing !== undefined || members.some(({ graceMs }) => graceMs));
  if (!graceful) return { ...record, format: PLAIN_FORMAT, witnessed: undefined };
  // Nobody has vouched for any view so far, so none needs a witness.
  return allowsGrace(record) ? record : { ...record, format: GRACE_FORMAT, witnessed: number };
}

export function parseRecord(text: string): FleetRecord {
  let record: Partial<FleetRecord> | null;
  try {
    record = JSON.parse(text);
  } catch {
    record = null;
  }
  if (typeof record?.format === 'number' && record.format !== PLAIN_FORMAT && record.format !== GRACE_FORMAT) {
    throw new CoveyError('CORRUPT', `the membership record has format ${record.format}, which needs a later release.`);
  }
  const { format, epoch, revision, number, trusted, members, expelled = [], witnessed = 0, missing } = record ?? {};
  if (
    typeof format === 'number' &&
    [revision, number, witnessed].every(Number.isSafeInteger) &&
    typeof epoch === 'string' &&
    typeof trusted === 'boolean' &&
    Array.isArray(members) &&
    members.every(isMember) &&
    areTexts(expelled) &&
    (missing === undefined || (areTexts(missing?.ids) && Number.isFinite(missing.graceMs)))
  ) {
    return record as FleetRecord;
  }
  throw new CoveyError('CORRUPT', "the membership engine holds something else under this fleet's name. Remove it.");
}

function isMember(member: Partial<RecordedMember> | null): boolean {
  const { id, incarnation, beat, leaseMs, since = 0, readLeaseMs = 0, graceMs = 0, mark } = member ?? {};
  return (
    typeof id === 'string' &&
    typeof incarnation === 'string' &&
    Number.isSafeInteger(beat) &&
    Number.isSafeInteger(since) &&
    Number.isFinite(leaseMs) &&
    Number.isFinite(readLeaseMs) &&
    Number.isFinite(graceMs) &&
    (mark === undefined || (typeof mark?.id === 'string' && Number.isFinite(mark.waitMs)))
  );
}

function areTexts(list: unknown): boolean {
  return Array.isArray(list) && list.every((item) => typeof item === 'string');
}
