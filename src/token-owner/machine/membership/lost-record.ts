// A record that is lost takes with it the list of who may be acting. Without the grace, they all stop within a lease. With it,
// they may go on for as long as none of them reaches the engine. So a node that remembers them lists them in the new record
// as `missing`, and nobody acts in that one until they have all joined it, or their grace is over.
import { MAX_MEMBERS } from '../../limits.js';
import { allowsGrace, type FleetRecord, type Missing, type RecordedMember } from './record.js';

/** Who may go on acting for more than a lease after `record` is lost. */
export function survivorsOf(record: FleetRecord | undefined): Missing | undefined {
  if (!record || !allowsGrace(record)) return undefined;
  const ids = record.members.filter(({ graceMs }) => graceMs).map(({ id }) => id);
  const graceMs = Math.max(0, ...record.members.map((member) => member.graceMs ?? 0));
  return together(record.missing, ids.length > 0 ? { ids, graceMs } : undefined);
}

export function together(a: Missing | undefined, b: Missing | undefined): Missing | undefined {
  if (!a || !b) return a ?? b;
  const ids = [...new Set([...a.ids, ...b.ids])];
  // No member has the empty id, so a list that has grown too long is replaced by one that only time can end.
  return { ids: ids.length > 2 * MAX_MEMBERS ? [''] : ids, graceMs: Math.max(a.graceMs, b.graceMs) };
}

/** Those that are not among `members`. */
export function stillMissing(missing: Missing | undefined, members: readonly RecordedMember[]): Missing | undefined {
  if (!missing) return undefined;
  const present = new Set(members.map(({ id }) => id));
  const ids = missing.ids.filter((id) => !present.has(id));
  return ids.length > 0 ? { ids, graceMs: missing.graceMs } : undefined;
}
