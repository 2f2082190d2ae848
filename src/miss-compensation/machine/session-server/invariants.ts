import { InvariantCheck } from '../../../core/assert.js';
import { kindOf, type PeerId } from '../../../core/peer.js';
import { MAX_MEMBERS } from '../../limits.js';

/** Checks a session server's table of members. Returns how many conditions it checked. */
export function checkMembers(members: ReadonlyMap<PeerId, string>): number {
  const check = new InvariantCheck('SessionServer');
  check.that(members.size <= MAX_MEMBERS, `there are at most ${MAX_MEMBERS} members`);
  for (const member of members.keys()) {
    check.that(kindOf(member) === 'offline-cache', 'every member is an offline cache', member);
  }
  return check.count;
}
