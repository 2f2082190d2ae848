// Says why a node cannot cache or write, in words that name the real cause.
import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import type { ChangeFeedHealth } from '../changes/feed-io.js';
import type { CacheCondition, PeerHealth } from '../outputs.js';
import type { Context } from './context.js';
import type { Peer } from './peer.js';

/** A reason names at most this many members. */
const NAMED_MEMBERS = 3;
/** Begins the one reason for which a node caches nothing, but can still write. */
export const FEED_LAGS = 'the change feed has not caught up';

const NO_MEMBERS = 'the fleet has no members';
const OVERLAPPED = 'earlier members may still be running without the engine, until their engineGraceMs is over';

export function healthOfPeers(context: Context, now: number): PeerHealth[] {
  const { ring, self, peers } = context;
  return ring.members.flatMap(({ id }) => {
    const peer = id === self.id ? undefined : peers.get(id);
    if (!peer) return [];
    const state = now >= context.silentFrom(peer, now) ? 'silent' : context.isReady(peer, now) ? 'ready' : 'connecting';
    return { id, state, leaseLeftMs: Math.max(0, context.leasedUntil(peer) - now) };
  });
}

/** `settled` says whether this node, as an owner, knows the holders of its keys. */
export function conditionOf(
  context: Context,
  now: number,
  peers: readonly PeerHealth[],
  settled: boolean,
  changes: ChangeFeedHealth | undefined,
): CacheCondition {
  if (context.closing) return { state: 'closed' };
  const young = now < context.startedAt + 2 * context.config.leaseMs;
  const own = ownTrouble(context, now);
  if (own) return { state: young && context.troubles.engine === undefined ? 'starting' : 'uncached', reason: own };
  if (context.overlapped && context.joined && !settled)
    return { state: young ? 'starting' : 'uncached', reason: OVERLAPPED };
  const silent = peers.filter(({ state }) => state === 'silent').map(({ id }) => show(id));
  if (changes && changes.state !== 'current') {
    const cause = changes.problem ?? (silent[0] && `no answer from ${silent[0]}`);
    const state = young && changes.state === 'starting' && !cause ? 'starting' : 'uncached';
    return { state, reason: cause ? `${FEED_LAGS}: ${wordsOf(new Error(cause))}` : FEED_LAGS };
  }
  if (silent.length > 0) {
    const others = silent.length > NAMED_MEMBERS ? ` and ${silent.length - NAMED_MEMBERS} more` : '';
    const reason = `no answer from ${silent.slice(0, NAMED_MEMBERS).join(', ')}${others}${transportTrouble(context)}`;
    return { state: 'degraded', reason };
  }
  if (young && context.joined && !settled) return { state: 'starting', reason: 'the fleet has not settled yet' };
  return { state: 'caching' };
}

/** The error of a call that gave up on `owner`. `what` is what the call could not do, and `outlook` what follows from that. */
export function unavailable(context: Context, what: string, owner: Peer | undefined, outlook = ''): CoveyError {
  const own = ownTrouble(context, context.now);
  const cause = own ? context.troubles.engine : context.troubles.transport;
  const message = `could not ${what}: ${own ?? troubleWith(context, owner)}. ${outlook}`;
  return new CoveyError('UNAVAILABLE', message.trimEnd(), cause === undefined ? undefined : { cause });
}

/** What keeps this node from acting at all, whatever its peers do. */
function ownTrouble({ activeUntil, config, troubles, ring, joined, self }: Context, now: number): string | undefined {
  if (now < activeUntil) {
    if (ring.members.length === 0) return NO_MEMBERS;
    return !joined && ring.has(self.id)
      ? `an earlier process with the id ${show(self.id)} is still a member`
      : undefined;
  }
  if (config.peers) return 'a member was given another list of peers';
  return troubles.engine === undefined ? 'the membership engine has given no current view' : wordsOf(troubles.engine);
}

function troubleWith(context: Context, owner: Peer | undefined): string {
  if (!owner) return NO_MEMBERS;
  if (context.overlapped) return OVERLAPPED;
  const name = `its owner ${show(owner.id)}`;
  const silentMs = Math.round(context.now - context.silentSince(owner));
  if (silentMs < context.config.ownerTimeoutMs) {
    const changed = context.now - context.fleetChangedAt < context.config.timeoutMs + context.config.leaseMs;
    const slow = `${name} answers, but a node that holds the key does not, or frames are being lost`;
    return ownPause(context) ?? (changed ? 'members kept joining and leaving' : slow);
  }
  // A member that has died still has the last view that it announced, so being behind is no disagreement.
  const { view } = owner;
  const disagrees = view !== undefined && view !== context.ring.id && !(context.ring.stepsTo(view) < 0);
  if (disagrees) return `${name} disagrees on who is in the fleet`;
  return `${name} has been out of reach for ${silentMs} ms${transportTrouble(context)}`;
}

/** A long pause of this process that has just ended. */
function ownPause({ lastPause: { from, to }, now, config }: Context): string | undefined {
  const blamed = to - from >= config.leaseMs && now - to < config.ownerTimeoutMs;
  return blamed ? `this process did not run for ${Math.round(to - from)} ms` : undefined;
}

function transportTrouble({ troubles }: Context): string {
  return troubles.transport === undefined ? '' : `; the transport reports: ${wordsOf(troubles.transport)}`;
}

/** An error's message, to stand inside another: without its code and its full stop. */
function wordsOf(error: unknown): string {
  return reasonOf(error).replace(/^[A-Z_]+: |\.$/g, '');
}
