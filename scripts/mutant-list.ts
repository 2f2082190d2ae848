/** One safeguard: `safeguard` stands in `file` exactly once, and the mutant has `without` in its place. */
export interface Mutant {
  readonly name: string;
  readonly file: string;
  readonly safeguard: string;
  readonly without: string;
  /** For a safeguard that few seeds test: the workload, and the fault of membership to draw often with its grace in leases. */
  readonly focus?: {
    readonly workload?: string;
    readonly fault?: string;
    readonly graceLeases?: number;
    /** Spares the copies from eviction, expiry and lost frames. */
    readonly calm?: boolean;
    /** Makes the nodes queue to write one key. */
    readonly contended?: boolean;
  };
  /** The fault scenario that catches it. Default "token-owner". */
  readonly scenario?: string;
}

export const MUTANTS: readonly Mutant[] = [
  {
    name: 'the lease check on a hit',
    file: 'src/token-owner/machine/memory/entries.ts',
    safeguard: 'this.reviewer.mayServe(now, slot) : this.isServable(now, slot)',
    without: 'this.reviewer.mayServe(now, slot) : true',
  },
  {
    name: 'the wait after a restart',
    file: 'src/token-owner/machine/owner/grace-period.ts',
    safeguard: 'this.#context.now + this.#context.config.leaseMs',
    without: 'this.#context.now',
  },
  {
    name: 'the invalidation of a load',
    file: 'src/token-owner/machine/holder/callbacks.ts',
    safeguard: "if (state && callback.type === 'revoke') state.invalidateLoads();\n    if (state && (state.load ||",
    without: "if (state && ((state.load && callback.type === 'fetch') ||",
  },
  {
    name: 'the drift margin',
    file: 'src/link/leases.ts',
    safeguard: 'DRIFT_MARGIN = 0.02',
    without: 'DRIFT_MARGIN = 0',
  },
  {
    name: 'the incarnation check',
    focus: { workload: 'cacheOnly' },
    file: 'src/link/channel.ts',
    safeguard: 'frame.to === session.mine && frame.from === session.theirs',
    without: "frame.type === 'data' && frame.to !== this.#offer",
  },
  {
    name: "the check for other holders on the owner's short write",
    file: 'src/token-owner/machine/owner/short-path.ts',
    safeguard: ' || directory.isHeld(key, writer)',
    without: '',
  },
  {
    name: "the grace period on the owner's short path",
    file: 'src/token-owner/machine/owner/owner.ts',
    safeguard: '!this.#queues.has(key) && this.gracePeriod.mayActOn(key)',
    without: '!this.#queues.has(key)',
  },
  {
    name: 'the loss of the write token when the owner supplies its own copy',
    file: 'src/token-owner/machine/holder/callbacks.ts',
    safeguard: 'if (copy) entries.mark(slot, Flag.Writable, false);',
    without: '',
  },
  {
    name: "the lease check on the holder's short write",
    focus: { workload: 'cacheOnly', calm: true, contended: true },
    file: 'src/token-owner/machine/holder/short-path.ts',
    safeguard: 'if (!owner || !context.isReady(owner)) return false;',
    without: 'if (!owner) return false;',
  },
  {
    name: "the removal of a node's own copy before it asks for the others'",
    file: 'src/token-owner/machine/holder/writes.ts',
    safeguard: 'if (slot !== undefined && removes) context.entries.remove(slot, true);\n    else ',
    without: '',
  },
  {
    name: "the invalidation of a node's own load before it asks for a removal",
    focus: { workload: 'cacheAside' },
    file: 'src/token-owner/machine/holder/writes.ts',
    safeguard: 'if (removes) state.invalidateLoads();',
    without: '',
  },
  {
    name: 'the second request for a removal that began later',
    focus: { workload: 'cacheAside' },
    file: 'src/token-owner/machine/holder/writes.ts',
    safeguard: 'if (!writer.asked) continue;',
    without: 'if (!writer.asked && !isRemoval(writer)) continue;',
  },
  {
    name: 'the refusal of a loaded copy that crossed a purge',
    focus: { workload: 'cacheAside' },
    file: 'src/token-owner/machine/owner/owner.ts',
    safeguard: '.includes(session) || !this.#accept(session, copy))',
    without: '.includes(session))',
  },
  {
    name: 'the listing of a master that the owner takes',
    file: 'src/token-owner/machine/owner/key-queue.ts',
    safeguard:
      'if (copy && localHolder.adopt(key, copy, true)) directory.addReader(key, sessions.of(context.self), true);',
    without: 'if (copy) localHolder.adopt(key, copy, true);',
  },
  {
    name: 'the review of an entry that is looked up',
    file: 'src/token-owner/machine/memory/entries.ts',
    safeguard: 'slot === undefined || this.survives(slot) ? slot : undefined',
    without: 'slot',
  },
  {
    name: 'the check of a hit against a purged tag',
    file: 'src/token-owner/machine/holder/review.ts',
    safeguard: 'if (entries.tags.isPurged(slot)) return false;',
    without: '',
  },
  {
    name: "the end of a retired route's lease",
    file: 'src/token-owner/machine/fleet/routes.ts',
    safeguard: '    entries.setServableUntil(route.id, Number.NEGATIVE_INFINITY);\n    route.state',
    without: '    route.state',
  },
  {
    name: 'the review of a copy whose key has moved',
    file: 'src/token-owner/machine/holder/review.ts',
    safeguard: '!ring.hasMovedSince(state.rings, key)) entries',
    without: 'ring) entries',
  },
  {
    name: 'the sparing of keys that were listed during a cleaning',
    file: 'src/token-owner/machine/owner/directory.ts',
    safeguard: 'rings.slice(listedAfter.get(key))',
    without: 'rings',
  },
  {
    name: "the removal of an entry from its namespace's table",
    file: 'src/token-owner/machine/memory/entries.ts',
    safeguard: 'this.#namespaces.remove(this.keyOf(slot), slot);',
    without: '',
  },
  {
    name: "the rule that a direct call does not overtake a node's message to itself",
    focus: { workload: 'cacheOnly', calm: true },
    file: 'src/token-owner/machine/fleet/context.ts',
    safeguard: 'this.self.dropped !== undefined || this.loopback.length > 0',
    without: 'false',
  },
  {
    name: "a feed's clear at a new reader",
    scenario: 'changes',
    file: 'src/token-owner/node/feed-reader.ts',
    safeguard: '      this.#clear();\n      return stream;',
    without: '      return stream;',
  },
  {
    name: "a feed's lag check on a hit",
    scenario: 'changes',
    file: 'src/token-owner/machine/coordinator.ts',
    safeguard: 'Math.min(until, context.currentUntil)',
    without: 'until',
  },
  {
    name: "a feed's lag check on an update",
    scenario: 'changes',
    file: 'src/token-owner/machine/holder/writes.ts',
    safeguard: 'this.#context.isCurrent',
    without: 'true',
  },
  {
    name: "a feed's wait for its invalidations",
    scenario: 'changes',
    file: 'src/token-owner/node/feed-reader.ts',
    safeguard: 'await Promise.all([...this.#keys, ...this.#purges]);',
    without: '',
  },
  {
    name: "a feed's barrier for every mapping in a sync",
    scenario: 'changes',
    file: 'src/token-owner/machine/changes/follower.ts',
    safeguard: 'done = Math.min(done, passed);',
    without: 'if (group === context.config.valueVersion) done = Math.min(done, passed);',
  },
  {
    name: 'the tag check on a hit',
    file: 'src/token-owner/machine/memory/entries.ts',
    safeguard: 'named !== undefined && !hasTags(this.tags.tagsOf(slot), named)',
    without: 'false',
  },
  {
    name: 'the tag check on a copy',
    file: 'src/token-owner/machine/holder/reads.ts',
    safeguard: '=> hasTags(tags, reader.tags);',
    without: '=> true;',
  },
  {
    name: "the tag check on a lone reader's grant",
    file: 'src/token-owner/machine/holder/short-path.ts',
    safeguard: '!hasTags(copy.tags, reader.tags)',
    without: 'false',
  },
  {
    name: "the check of a value's tags against recent purges",
    file: 'src/token-owner/machine/holder/late-tags.ts',
    safeguard: 'mayKeep: !purged && hasRoom()',
    without: 'mayKeep: hasRoom()',
  },
  {
    name: 'the turning away of a reader that joined after a purge of a late tag',
    file: 'src/token-owner/machine/holder/late-tags.ts',
    safeguard: 'turnedAway.push(reader)',
    without: 'void reader',
  },
  {
    name: 'the wait between a mark and a removal',
    file: 'src/token-owner/machine/membership/sightings.ts',
    safeguard: 'seen.markSince + mark.waitMs',
    without: 'seen.markSince',
  },
  {
    name: "a mark's hold on the reads that renew a view",
    file: 'src/token-owner/machine/membership/roster.ts',
    safeguard: 'this.joined && (wrote || !this.mustWrite)',
    without: 'this.joined',
    focus: { fault: 'exile', graceLeases: 0 },
  },
  {
    name: 'a new id for each mark',
    file: 'src/token-owner/machine/membership/roster.ts',
    safeguard: 'id ??= this.#options.unique();',
    without: "id ??= 'mark';",
    focus: { fault: 'flap', graceLeases: 0 },
  },
  {
    name: 'the end of vouching for a marked member',
    file: 'src/token-owner/machine/membership/roster.ts',
    safeguard: 'members.filter(({ id, mark }) => !mark && !this.#beingMarked.has(id))',
    without: 'members',
    focus: { fault: 'exile', graceLeases: 8 },
  },
  {
    name: "the need for every member's vouch",
    file: 'src/token-owner/machine/fleet/vouches.ts',
    safeguard: 'if (id !== self.id) until = Math.min(until, this.#received.get(id) ?? PAST);',
    without: '',
    focus: { fault: 'exile', graceLeases: 8 },
  },
  {
    name: 'the end of the grace',
    file: 'src/token-owner/machine/membership/roster.ts',
    safeguard: 'this.#renewedAt + lessDrift(graceMs)',
    without: 'Infinity',
    focus: { fault: 'strand', graceLeases: 2.5 },
  },
  {
    name: "the longer wait after a newcomer's mark",
    file: 'src/token-owner/machine/membership/roster.ts',
    safeguard: 'needsMyWord ? readLeaseMs : Math.max(readLeaseMs, graceMs)',
    without: 'readLeaseMs',
    focus: { fault: 'strand', graceLeases: 8 },
  },
  {
    name: "a newcomer's wait for a witness",
    file: 'src/token-owner/machine/membership/roster.ts',
    safeguard: '(joined ? !this.#isEstablished() : awaitsWitness(record))',
    without: 'false',
    focus: { fault: 'strand', graceLeases: 8 },
  },
  {
    name: "the wait for a lost record's members",
    file: 'src/token-owner/machine/membership/lost-record.ts',
    safeguard: 'if (!record || !allowsGrace(record)) return undefined;',
    without: 'if (record || !record) return undefined;',
    focus: { fault: 'forget', graceLeases: 8 },
  },
  {
    name: 'the wait for the keys of an owner that was not expelled',
    file: 'src/token-owner/machine/fleet/ring.ts',
    safeguard: 'this.#expelled.includes(member.incarnation)',
    without: 'true',
    focus: { fault: 'crowd', graceLeases: 0 },
  },
  {
    name: 'the claim of a borrowed token',
    file: 'src/token-owner/machine/holder/migration.ts',
    safeguard: 'page.length > 0; page = borrowed',
    without: 'false; page = borrowed',
    focus: { fault: 'crowd', graceLeases: 0 },
  },
  {
    name: "the end of an expelled member's sessions when it rejoins",
    file: 'src/token-owner/machine/coordinator.ts',
    safeguard: 'earlier !== undefined && earlier !== this.#incarnation',
    without: 'false',
    focus: { workload: 'writeThrough', fault: 'comeBack', graceLeases: 0, calm: true },
  },
  {
    name: 'the claim of a copy that was on its way at a second change of view',
    file: 'src/token-owner/machine/holder/review.ts',
    safeguard: '!state.unclaimed && !ring.hasMovedSince',
    without: '!ring.hasMovedSince',
    focus: { workload: 'writeThrough', fault: 'rush', graceLeases: 0, calm: true },
  },
  {
    name: 'the migration of a value in transit',
    file: 'src/token-owner/machine/holder/values-in-transit.ts',
    safeguard: 'entries.setRoute(slot, route.id);',
    without: '',
    focus: { workload: 'writeThrough', fault: 'rush', graceLeases: 0, calm: true, contended: true },
  },
  {
    name: "the purge index's list of the busy keys with a tag",
    file: 'src/token-owner/machine/holder/states-by-tag.ts',
    safeguard: 'this.#byTag.get(tag) ?? []',
    without: '[]',
    focus: { workload: 'cacheAside', calm: true },
  },
  {
    name: 'keeping a token that a load or a request is using',
    file: 'src/token-owner/machine/holder/holder.ts',
    safeguard: 'state.listed && !state.usesToken',
    without: 'state.listed',
  },
  {
    name: "an overdue removal's wait for its silent holders",
    file: 'src/token-owner/machine/owner/overdue-removals.ts',
    safeguard: 'wait.sessions.length === 0',
    without: 'wait.sessions.length >= 0',
    scenario: 'stragglers',
  },
  {
    name: 'the end of the relayed value when a removal is set aside',
    file: 'src/token-owner/machine/owner/key-queue.ts',
    safeguard: 'this.wait = undefined;\n    this.#forgetValue();',
    without: 'this.wait = undefined;',
    scenario: 'stragglers',
  },
  {
    name: 'the refusal of a returned master that crossed an overdue removal',
    file: 'src/token-owner/machine/owner/owner.ts',
    safeguard: 'queue.overdue?.awaited.includes(session)',
    without: 'false',
    scenario: 'scripted-races',
  },
  {
    name: 'the rule that no removal is set aside while a holder may write',
    file: 'src/token-owner/machine/owner/key-queue.ts',
    safeguard: 'directory.writer(this.key) || sessions.some',
    without: 'sessions.some',
    scenario: 'scripted-races',
  },
  {
    name: 'the rule that no removal is set aside while its holder waits for a token',
    file: 'src/token-owner/machine/owner/key-queue.ts',
    safeguard: "'session' in request && sessions.includes(request.session)",
    without: 'false',
    scenario: 'stragglers',
  },
  {
    name: 'the end of passing over a holder that asks for the key',
    file: 'src/token-owner/machine/owner/key-queue.ts',
    safeguard: 'this.overdue.onRequest(request.session);',
    without: ';',
    scenario: 'stragglers',
  },
  {
    name: 'the check of a hit against an unclaimed route',
    file: 'src/token-owner/machine/holder/review.ts',
    safeguard: 'if (state.unclaimed) return false;',
    without: '',
    scenario: 'scripted-races',
  },
  {
    name: 'the limit on carrying copies through several views',
    file: 'src/token-owner/machine/holder/migration.ts',
    safeguard: 'carry && this.#giveUpAt <= resumedUntil &&',
    without: 'carry &&',
    scenario: 'scripted-races',
  },
  {
    name: "the purge index's listing of a key that has changed",
    file: 'src/token-owner/machine/holder/holder.ts',
    safeguard: 'this.states.byTag?.changed.add(state);',
    without: '',
    scenario: 'stragglers',
  },
];
