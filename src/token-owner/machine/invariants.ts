import { InvariantCheck } from '../../core/assert.js';
import type { Context } from './fleet/context.js';
import { needsReview } from './fleet/routes.js';
import type { Holder } from './holder/holder.js';
import { Flag } from './memory/entries.js';
import type { Owner } from './owner/owner.js';

/** What must hold of one node between any two steps. Returns how many conditions were checked. */
export function checkInvariants<V, Job>(context: Context<V, Job>, owner: Owner, holder: Holder<V, Job>): number {
  const check = new InvariantCheck('TokenOwner');
  const { entries, config } = context;
  check.that(context.loopback.length === 0, 'a step ends with no message to itself undelivered');
  check.that(entries.size <= config.maxEntries && entries.bytes <= config.maxBytes, 'memory stays within its limits');
  entries.checkInvariants(check);
  owner.checkInvariants(check);
  checkLeases(check, context);
  checkCopies(check, context, owner, holder);
  checkKeyStates(check, context, owner, holder);
  return check.count;
}

/** A hit compares the clock with one number and nothing else, so freshness rests on that number. */
function checkLeases(check: InvariantCheck, context: Context): void {
  const { servableUntil } = context.entries;
  for (const peer of context.peers.values()) {
    const limit = context.caching ? context.leasedUntil(peer) : Number.NEGATIVE_INFINITY;
    check.that(
      (servableUntil[peer.route] as number) <= limit,
      "copies are served only under their owner's lease",
      peer.id,
    );
  }
  for (const { id, owner } of context.routes.retired) {
    check.that(servableUntil[id] === Number.NEGATIVE_INFINITY, 'a retired route has no lease', owner.id);
  }
}

function checkCopies<V, Job>(
  check: InvariantCheck,
  context: Context<V, Job>,
  owner: Owner,
  holder: Holder<V, Job>,
): void {
  const { entries, self } = context;
  for (const slot of entries.all()) {
    const key = entries.keyOf(slot);
    const route = context.routes.of(slot);
    const from = route.owner;
    const covered = needsReview(route) || entries.tags.isPurged(slot);
    check.that(!covered || entries.reviewer !== undefined, 'an entry that awaits review will get it', key);
    if (covered || route.state.phase !== 'live') continue;
    check.that(from === context.ownerOf(key), "a copy that can be served has its token from the key's owner", key);
    if (from !== self) continue;
    check.that(owner.tokenOf(key, self) !== undefined, 'an owner lists its own copy', key);
    const writable = holder.states.byKey.get(key)?.writable ?? entries.has(slot, Flag.Writable);
    check.that(!writable || owner.tokenOf(key, self) === 'write', 'a writable copy is the only one', key);
  }
}

function checkKeyStates<V, Job>(
  check: InvariantCheck,
  context: Context<V, Job>,
  owner: Owner,
  holder: Holder<V, Job>,
): void {
  for (const state of holder.states.byKey.values()) {
    const { key, borrowing, load } = state;
    check.that(!state.idle, 'a key has state only while something is going on', key);
    check.that(
      !state.callback || (load ?? borrowing) !== undefined,
      'a callback waits only for a load or a write',
      key,
    );
    const moved = borrowing !== undefined && borrowing.notAfter < Number.POSITIVE_INFINITY;
    check.that(moved || state.owner === context.ownerOf(key), "requests go to the key's owner", key);
    if (load && state.owner === context.self) {
      check.that(owner.tokenOf(key, context.self) !== undefined, 'an owner lists its own load', key);
    }
  }
  for (const [token, state] of holder.writes.borrowed) {
    check.that(state.borrowing?.id === token, 'each lent token belongs to its key', state.key);
  }
}
