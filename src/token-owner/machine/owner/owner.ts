import type { InvariantCheck } from '../../../core/assert.js';
import { BusyMap } from '../../../core/busy-map.js';
import type { Copy, Message } from '../../messages.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import type { Placement } from '../fleet/placement.js';
import type { Ring } from '../fleet/ring.js';
import type { LocalHolder } from '../fleet/roles.js';
import type { Transit } from '../holder/values-in-transit.js';
import { covers } from '../memory/tag-index.js';
import { Directory } from './directory.js';
import { GracePeriod } from './grace-period.js';
import { Grants } from './grants.js';
import { KeyQueue, type OwnerParts } from './key-queue.js';
import { Purges } from './purges.js';
import type { Request } from './requests.js';
import { type Session, Sessions } from './sessions.js';
import { OwnerShortPath } from './short-path.js';

type Answer = Message<'fetched' | 'released' | 'forwarded' | 'busy'>;

/** A node as the owner of its keys: it knows every holder, and grants and revokes their tokens. */
export class Owner {
  readonly sessions: Sessions;
  readonly gracePeriod: GracePeriod;
  readonly shortPath: OwnerShortPath;
  readonly #context: Context;
  readonly #directory: Directory;
  readonly #queues = new BusyMap<string, KeyQueue>();
  readonly #watchers = new Map<string, Set<Session>>();
  /** Who may refresh each key, so that the fleet does it once. The right lasts as long as its token. */
  readonly #refreshers = new Map<string, Session>();
  readonly #purges: Purges;
  readonly #parts: OwnerParts;

  constructor(context: Context, placement: Placement, localHolder: LocalHolder) {
    this.#context = context;
    this.#directory = new Directory(context);
    this.sessions = new Sessions(context, (session) => this.#onGone(session));
    this.gracePeriod = new GracePeriod(context);
    this.#purges = new Purges(context, this.sessions);
    this.#parts = {
      context,
      placement,
      localHolder,
      directory: this.#directory,
      sessions: this.sessions,
      grants: new Grants(context, this.#directory),
      watchers: this.#watchers,
      refreshers: this.#refreshers,
    };
    const isFree = (key: string): boolean =>
      !this.#queues.has(key) && this.gracePeriod.mayActOn(key) && this.#owns(key);
    this.shortPath = new OwnerShortPath(this.#parts, isFree);
  }

  /** Whether a master is still on its way to a new holder. */
  get forwarding(): boolean {
    for (const queue of this.#queues.values()) if (queue.wait?.phase === 'forwarding') return true;
    return false;
  }

  /** The token that the directory lists for the present session of `peer`. */
  tokenOf(key: string, peer: Peer): 'read' | 'write' | undefined {
    const { holders, exclusive } = this.#directory.peek(key);
    if (!holders.some((holder) => holder.peer === peer && holder.state === 'live')) return undefined;
    return exclusive ? 'write' : 'read';
  }

  checkInvariants(check: InvariantCheck): void {
    const keys = this.#directory.cleanKeys();
    const tokens = new Map<Session, number>();
    for (const key of keys ?? []) {
      const { holders } = this.#directory.peek(key);
      check.that(this.#owns(key), 'the directory has only the keys that this node owns', key);
      check.that(new Set(holders).size === holders.length, 'no holder is listed twice', key);
      for (const holder of holders) tokens.set(holder, (tokens.get(holder) ?? 0) + 1);
    }
    for (const session of keys ? new Set([...this.sessions.all(), ...tokens.keys()]) : []) {
      check.that(session.state !== 'gone', 'a session that is gone has no tokens', session.peer.id);
      check.that(session.tokens === (tokens.get(session) ?? 0), 'a session counts its tokens', session.peer.id);
    }
    for (const { key, wait, awaited } of this.#queues.values()) {
      check.that(!wait || wait.sessions.length > 0, 'a queue waits for someone, or not at all', key);
      check.that(
        awaited.every(({ state }) => state !== 'gone'),
        'no queue waits for a session that is gone',
        key,
      );
    }
  }

  onRead(from: Peer, message: Message<'read'>): void {
    const session = this.sessions.of(from);
    // A holder that reads has given up its copy.
    if (this.#purges.underWay && this.#directory.holders(message.key)[0] === session) this.notifyOfPurge(message.key);
    this.#request(message.key, { kind: 'read', session, message });
    // In a new epoch the grace period takes a whole lease, however soon the members settle.
    if (this.gracePeriod.trusted || this.gracePeriod.mayActOn(message.key) || from.protocol < 2) return;
    this.#context.tell(from, { type: 'delayed', id: message.id, key: message.key, loading: false });
  }

  onWriteRequest(from: Peer, message: Message<'write-request'>): void {
    this.#refreshers.delete(message.key);
    this.#request(message.key, { kind: 'write', session: this.sessions.of(from), message });
  }

  onAnswer(from: Peer, message: Answer): void {
    const session = this.sessions.of(from);
    const { key, ask } = message;
    this.sessions.answered(session, ask);
    const queue = this.#queues.get(key);
    if (!queue?.wait?.awaits(session, ask)) {
      if (queue?.overdue) this.#onOverdueAnswer(queue, session, message);
      return;
    }
    if (message.type === 'busy') {
      queue.wait.busy = true;
      if (message.stillLoading) queue.tellReadersOfLoad();
      else queue.tellWritersOfHolder();
      return;
    }
    // First, since a notice to watchers below advances the queue, which must not take the session for a silent one.
    if (queue.wait.remove(session)) queue.wait = undefined;
    if (message.type === 'forwarded') {
      if (message.kept) this.#directory.addReader(key, session);
    } else {
      const copy = this.#accept(session, message.copy);
      queue.copy = copy ?? queue.copy;
      queue.loadFailed = message.type === 'fetched' && message.loadFailed === true;
      // A holder whose copy a purge has invalidated stays listed: the purge is on its way there, and it will say
      // `dropped`.
      if (message.type === 'released' || !message.copy) this.#unlistEmpty(key, session, message.type === 'fetched');
      else if (this.#directory.writer(key) === session) this.#directory.addReader(key, session);
    }
    this.#advance(queue);
  }

  #onOverdueAnswer(queue: KeyQueue, session: Session, { type, ask }: Answer): void {
    if (type === 'busy') queue.takeBackOverdue(session, ask);
    else if (queue.overdue?.onReleased(session, ask)) this.#unlistEmpty(queue.key, session, true);
    this.#advance(queue);
  }

  onDropped(from: Peer, { keys, cause }: Message<'dropped'>): void {
    const session = this.sessions.of(from);
    const { policy, entries } = this.#context;
    for (const key of keys) {
      if (this.#unlist(key, session, cause !== 'purged') !== 'master') continue;
      if (cause === 'evicted' && this.#directory.holders(key).length === 0) policy.lastCopyEvicted?.(key, entries.size);
      if (cause === 'purged' || this.#purges.underWay) this.notifyOfPurge(key);
    }
  }

  onMasterReturned(from: Peer, { key, copy, handedOn }: Message<'master-returned'>): void {
    const session = this.sessions.of(from);
    if (!this.#unlist(key, session, true, copy.uses)) return;
    if (!this.#accept(session, copy)) {
      this.notifyOfPurge(key);
      return;
    }
    const queue = this.#queueOf(key);
    // The value has crossed its own revocation.
    if (queue.overdue?.awaited.includes(session)) return;
    queue.copy = copy;
    queue.orphan = { from, handedOn };
    this.#advance(queue);
  }

  /**
   * Keeps a loaded value for the readers to come, unless the key has a queue, which will fetch or revoke it anyway. A value
   * that crossed a purge is refused: this node has done its own part of that purge already.
   */
  onLoadedCopy(from: Peer, { key, copy }: Message<'loaded-copy'>): void {
    const session = this.sessions.of(from);
    if (this.#queues.has(key) || !this.#directory.holders(key).includes(session) || !this.#accept(session, copy))
      return;
    if (this.#parts.localHolder.adopt(key, copy, false))
      this.#directory.addReader(key, this.sessions.of(this.#context.self));
  }

  onPurgeRequest(from: Peer, { id, view, tag }: Message<'purge-request'>): void {
    if (view !== this.#context.ring.id) return;
    this.#purges.add(this.sessions.of(from), id, tag);
    this.#startPurges();
  }

  onPurged(from: Peer, { ask }: Message<'purged'>): void {
    const session = this.sessions.of(from);
    this.sessions.answered(session, ask);
    this.#purges.answered(session, ask);
  }

  /**
   * Tells the key's watchers that a purge may have covered it. A purge relies on the key's master to say so. Therefore a master
   * that loses its copy in another way while a purge is under way counts as covered: its tags will never be known.
   *
   * The purge may not have reached every holder yet, and a watcher that is told must find the old value gone.
   */
  notifyOfPurge(key: string): void {
    if (this.#watchers.has(key)) this.#request(key, { kind: 'revoke-all' }, { kind: 'notify' });
  }

  /** Copies from a key's last owner can be taken over only while this node has granted nothing for it. */
  onClaim(from: Peer, { view, masters, others, borrowed }: Message<'claim'>): void {
    const session = this.sessions.of(from);
    const directory = this.#directory;
    // A process that waits for an earlier one with its id to leave the view owns nothing yet.
    const current = this.#context.joined && view === this.#context.ring.id;
    const admits = (key: string): boolean => {
      // A removal that has sent its revocations would not send another for this copy.
      const queue = this.#queues.get(key);
      const admitted = current && this.gracePeriod.isNew(key) && !queue?.overdue && !queue?.wait?.removal;
      if (!admitted) session.claimRefusedIn = view;
      return admitted;
    };
    // A copy may have been accepted in an earlier view, and its holder have moved on before the answer came.
    const lists = (key: string): boolean => current && directory.holders(key).includes(session);
    const addReader = (key: string, asMaster: boolean): void => {
      const writer = directory.writer(key);
      if (writer) writer.hasUnlistedWrite = true;
      directory.addReader(key, session, asMaster);
    };
    for (const key of masters) if (!lists(key) && admits(key)) addReader(key, true);
    for (const key of borrowed ?? []) {
      // The token was accepted in an earlier view, and its holder moved on before the answer came.
      if (directory.writer(key) === session || !admits(key)) continue;
      // Listed as the writer, the holder is waited for by a watcher too, who would otherwise miss its commit.
      if (!directory.isHeld(key, session)) directory.setWriter(key, session);
      else {
        session.hasUnlistedWrite = true;
        addReader(key, false);
      }
    }
    for (const key of borrowed ? [] : others) if (!lists(key) && admits(key)) addReader(key, false);
    // An empty claim ends the series, and gets the one answer.
    if (masters.length + others.length > 0) return;
    this.#context.tell(from, { type: 'claimed', view, accepted: current && session.claimRefusedIn !== view });
  }

  onRefreshRequest(from: Peer, { key }: Message<'refresh-request'>): void {
    const session = this.sessions.of(from);
    const listed = this.#directory.holders(key).includes(session);
    const granted = listed && (this.#refreshers.get(key) ?? session) === session;
    if (granted) this.#refreshers.set(key, session);
    this.#context.tell(from, { type: 'refresh-answer', key, granted });
  }

  onWatch(from: Peer, { key, watching }: Message<'watch'>): void {
    const session = this.sessions.of(from);
    if (!watching) this.#unwatch(key, session);
    else if (this.#owns(key)) {
      this.#watchers.set(key, (this.#watchers.get(key) ?? new Set<Session>()).add(session));
      // This first notice tells the watcher that no write can pass it by any more.
      this.#request(key, { kind: 'demote' }, { kind: 'notify', only: session });
    }
  }

  onLocate(from: Peer, { id, key }: Message<'locate'>): void {
    const holders = this.#directory.holders(key).map(({ peer }) => peer.id);
    const exclusive = this.gracePeriod.mayActOn(key) && this.#directory.writer(key) === this.sessions.of(from);
    this.#context.tell(from, { type: 'located', id, key, holders, exclusive });
  }

  /**
   * Forgets the keys that have moved. Their holders and callers turn to the new owner when they see the view. Returns the
   * values that this node was passing on for them.
   */
  onViewChange(previous: Ring | undefined): Transit[] {
    const { ring } = this.#context;
    const moved = (key: string): boolean => !previous?.hasSameOwner(ring, key);
    const relayed: Transit[] = [];
    // A value that has crossed a purge may be one that it covers.
    for (const { key, wait, copy, requests } of this.#purges.underWay ? [] : this.#queues.values()) {
      const wanted = requests.some((request) => request.kind === 'write' && request.message.wantsCopy);
      if (wait?.phase === 'revoking' && wanted && moved(key)) relayed.push({ key, step: 'revoking', wait, copy });
    }
    this.#directory.onViewChange(previous, this.sessions.all());
    for (const { key } of this.#queues.values()) if (moved(key)) this.#queues.delete(key);
    for (const table of [this.#watchers, this.#refreshers]) {
      for (const key of table.keys()) if (moved(key)) table.delete(key);
    }
    this.#purges.onViewChange();
    this.gracePeriod.begin(previous);
    return relayed;
  }

  /** Goes on with whatever was waiting for this node's grace period or view. */
  resume(): void {
    for (const queue of this.#queues.values()) this.#advance(queue);
    this.#startPurges();
  }

  sweep(): void {
    const context = this.#context;
    this.sessions.expireSessions();
    if (this.gracePeriod.check()) this.resume();
    for (const queue of this.#queues.values()) {
      for (const session of queue.awaited) this.sessions.expelIfLapsed(session);
      if (queue.wait?.removal) this.#advance(queue);
      if (queue.wait) this.#releaseReadersAt(queue, queue.wait.since + context.config.ownerTimeoutMs);
    }
    this.#purges.sweep();
  }

  #releaseReadersAt(queue: KeyQueue, at: number): void {
    if (queue.wait?.busy) return;
    if (this.#context.now >= at) queue.releaseReaders();
    else this.#context.wake(at);
  }

  #request(key: string, ...requests: Request[]): void {
    if (!this.#owns(key)) return;
    const queue = this.#queueOf(key);
    for (const request of requests) queue.add(request);
    if (queue.wait?.busy) queue.tellWritersOfHolder();
    if (queue.wait) this.#releaseReadersAt(queue, queue.wait.since + this.#context.config.ownerTimeoutMs);
    this.#advance(queue);
  }

  #advance(queue: KeyQueue): void {
    if (this.gracePeriod.mayActOn(queue.key) && queue.advance()) this.#queues.delete(queue.key);
  }

  #startPurges(): void {
    if (!this.gracePeriod.settled || !this.gracePeriod.active) return;
    this.#purges.start((tag) => {
      for (const queue of this.#queues.values()) if (queue.copy && covers(tag, queue.copy.tags)) queue.copy = undefined;
      // Nobody can tell which tags a key has while it is cached nowhere.
      for (const key of this.#watchers.keys()) if (this.#directory.holders(key).length === 0) this.notifyOfPurge(key);
    });
  }

  #accept(from: Session, copy: Copy | undefined): Copy | undefined {
    return copy && !this.#purges.invalidates(from, copy) ? copy : undefined;
  }

  #unlist(key: string, session: Session, passMaster: boolean, uses = 0): 'master' | 'other' | undefined {
    const was = this.#directory.remove(key, session);
    if (this.#refreshers.size > 0 && this.#refreshers.get(key) === session) this.#refreshers.delete(key);
    if (was === 'master' && passMaster) this.#directory.promote(key, uses);
    return was;
  }

  /** Strikes off a holder that has answered that it has no copy any more. */
  #unlistEmpty(key: string, session: Session, passMaster: boolean): void {
    if (this.#unlist(key, session, passMaster) === 'master' && this.#purges.underWay) this.notifyOfPurge(key);
  }

  #onGone(session: Session): void {
    // A holder reports what a large purge took as it gets to it. This one may have gone before it did.
    const unreported = [...this.#watchers.keys()].filter((key) => this.#directory.peek(key).holders[0] === session);
    if (session.tokens > 0) this.#directory.onGone();
    for (const [key, refresher] of this.#refreshers) if (refresher === session) this.#refreshers.delete(key);
    for (const key of this.#watchers.keys()) this.#unwatch(key, session);
    for (const queue of this.#queues.values()) {
      queue.requests = queue.requests.filter((request) => !('session' in request) || request.session !== session);
      queue.overdue?.onGone(session);
      if (queue.wait?.remove(session)) queue.wait = undefined;
      this.#advance(queue);
    }
    this.#purges.answered(session);
    for (const key of unreported) this.notifyOfPurge(key);
  }

  #unwatch(key: string, session: Session): void {
    const watchers = this.#watchers.get(key);
    if (watchers?.delete(session) && watchers.size === 0) this.#watchers.delete(key);
  }

  #owns(key: string): boolean {
    return this.#context.joined && this.#context.ring.ownerOf(key)?.id === this.#context.self.id;
  }

  #queueOf(key: string): KeyQueue {
    let queue = this.#queues.get(key);
    if (!queue) {
      queue = new KeyQueue(key, this.#parts);
      this.#queues.set(key, queue);
    }
    return queue;
  }
}
