import type { NodeId } from '../../../core/adapters.js';
import { CoveyError } from '../../../core/errors.js';

const FORMAT = 1;

export interface RecordedMember {
  readonly id: NodeId;
  readonly incarnation: string;
  /** The member raises it to renew its view. Whoever sees it stand still for `leaseMs` may remove the member. */
  readonly beat: number;
  readonly leaseMs: number;
}

/** What a membership engine keeps for a fleet, as JSON. Fields that a later release adds are preserved. */
export interface FleetRecord {
  readonly format: number;
  readonly epoch: string;
  /** Grows with every write, so that a record that went back in time is noticed. */
  readonly revision: number;
  /** The view's number. */
  readonly number: number;
  /** Set once the epoch is a lease old: no view of an earlier one can be in use any more. */
  readonly trusted: boolean;
  readonly members: readonly RecordedMember[];
}

export function emptyRecord(epoch: string, trusted: boolean): FleetRecord {
  return { format: FORMAT, epoch, revision: 0, number: 0, trusted, members: [] };
}

export function parseRecord(text: string): FleetRecord {
  let record: Partial<FleetRecord> | null;
  try {
    record = JSON.parse(text);
  } catch {
    record = null;
  }
  if (typeof record?.format === 'number' && record.format !== FORMAT) {
    throw new CoveyError('CORRUPT', `the membership record has format ${record.format}, which needs a later release.`);
  }
  const { format, epoch, revision, number, trusted, members } = record ?? {};
  const numbers = [format, revision, number].every(Number.isSafeInteger);
  if (
    numbers &&
    typeof epoch === 'string' &&
    typeof trusted === 'boolean' &&
    Array.isArray(members) &&
    members.every(isMember)
  ) {
    return record as FleetRecord;
  }
  throw new CoveyError('CORRUPT', "the membership engine holds something else under this fleet's name. Remove it.");
}

function isMember(member: Partial<RecordedMember> | null): boolean {
  const { id, incarnation, beat, leaseMs } = member ?? {};
  return (
    typeof id === 'string' && typeof incarnation === 'string' && Number.isSafeInteger(beat) && Number.isFinite(leaseMs)
  );
}
