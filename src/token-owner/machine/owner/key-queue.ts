import { MAX_OVERTAKES } from '../../limits.js';
import { type Copy, revised } from '../../messages.js';
import { isReadableBy } from '../copy-versions.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import type { Placement } from '../fleet/placement.js';
import type { LocalHolder } from '../fleet/roles.js';
import type { Directory } from './directory.js';
import type { Grants } from './grants.js';
import { OverdueRemovals } from './overdue-removals.js';
import type { Read, Request, Write } from './requests.js';
import type { Session, Sessions } from './sessions.js';
import { Wait } from './wait.js';

export interface OwnerParts {
  readonly context: Context;
  readonly directory: Directory;
  readonly sessions: Sessions;
  readonly placement: Placement;
  readonly grants: Grants;
  readonly localHolder: LocalHolder;
  readonly refreshers: ReadonlyMap<string, Session>;
  readonly watchers: ReadonlyMap<string, ReadonlySet<Session>>;
}

/** The requests for one key, served one at a time. It exists only while there are some. */
export class KeyQueue {
  readonly key: string;
  requests: Request[] = [];
  wait: Wait | undefined;
  overdue: OverdueRemovals | undefined;
  /** The present value, while the owner is relaying it from one holder to another. */
  copy: Copy | undefined;
  /** Set when `copy` may be the last one, and needs a new home. */
  orphan: { readonly from: Peer; readonly handedOn: boolean } | undefined;
  /** The load that the readers were waiting for has just ended with nothing to give them. */
  loadFailed = false;
  /** The master was told that the owner takes its place, and the owner has not done so yet. */
  #takingMaster = false;
  readonly #parts: OwnerParts;
  /** How many writes in a row have gone ahead of a read that came first. */
  #overtaken = 0;

  constructor(key: string, parts: OwnerParts) {
    this.key = key;
    this.#parts = parts;
  }

  /** Every session that owes this queue an answer. */
  get awaited(): Session[] {
    return [...(this.wait?.sessions ?? []), ...(this.overdue?.awaited ?? [])];
  }

  add(request: Request): void {
    if (this.overdue && 'session' in request) this.overdue.onRequest(request.session);
    if (request.kind === 'write') {
      // A holder has one request out per key, so this replaces any read of its own.
      if (this.requests.length > 0)
        this.requests = this.requests.filter((other) => other.kind !== 'read' || other.session !== request.session);
      // The fetch may be waiting for a load, and a write must invalidate that rather than wait for it.
      if (this.wait?.phase === 'fetching' && !this.#parts.directory.writer(this.key)) this.wait = undefined;
    } else if (request.kind === 'keep' && this.requests.at(-1)?.kind === 'keep') return;
    this.requests.push(request);
  }

  /** Serves requests until one has to wait. Returns true if none is left. */
  advance(): boolean {
    if (this.loadFailed) this.#afterFailedLoad();
    if (this.overdue) this.#finishOverdue(this.overdue);
    while (!this.wait || this.#setAside(this.wait)) {
      const request = this.#next();
      if (!request) return this.#finish();
      if (!this.#serve(request)) continue;
      const overtook = request.kind === 'write' && this.requests[0]?.kind === 'read';
      if (this.requests[0] === request) this.requests.shift();
      else this.requests.splice(this.requests.indexOf(request), 1);
      if (request.kind === 'read') this.#overtaken = 0;
      // Whatever these readers loaded would be invalidated by the next write anyway.
      else if (overtook && ++this.#overtaken > MAX_OVERTAKES) this.releaseReaders();
    }
    return false;
  }

  /**
   * A holder that an overdue removal waits for has answered `busy`. It keeps only its latest callback, so a later one could take
   * the revocation's place. The removal therefore starts again as an ordinary write.
   */
  takeBackOverdue(session: Session, ask: number): void {
    const request = this.overdue?.takeBack(session, ask);
    if (request) this.add(request);
  }

  /** Lets the readers go to the source, because a holder is not answering or writes keep coming. */
  releaseReaders(): void {
    for (const request of this.requests) {
      if (request.kind === 'read' && request.session.state === 'live') this.#miss(request, true);
    }
    this.requests = this.requests.filter(({ kind }) => kind !== 'read');
  }

  /** Tells each writer, once, that it is waiting for a holder's application and not for the fleet. */
  tellWritersOfHolder(): void {
    for (const request of this.requests) {
      if (request.kind !== 'write' || request.told || request.session.state !== 'live') continue;
      request.told = true;
      const { session, message } = request;
      if (session.peer.protocol < 2) continue;
      this.#parts.context.tell(session.peer, { type: 'delayed', id: message.id, key: this.key, loading: false });
    }
  }

  tellReadersOfLoad(): void {
    for (const request of this.requests) {
      if (request.kind !== 'read' || request.session.state !== 'live' || request.session.peer.protocol < 2) continue;
      const { session, message } = request;
      this.#parts.context.tell(session.peer, { type: 'delayed', id: message.id, key: this.key, loading: true });
    }
  }

  /**
   * After a failed load, the nodes that waited for it are given the expired value, if `staleIfErrorMs` allows. The others
   * all go to the source at once. If they took turns, the last would wait for every other's failure.
   */
  #afterFailedLoad(): void {
    const { grants } = this.#parts;
    const { copy } = this;
    this.loadFailed = false;
    let hasLoader = false;
    this.requests = this.requests.filter((request) => {
      if (request.kind !== 'read' || request.session.state !== 'live' || !request.message.canLoad) return true;
      if (copy && this.#suits(copy, request)) return true;
      const { session, message } = request;
      if (copy && grants.isOfUseIfLoadFails(session, message, copy)) {
        // An earlier release can be given the expired value only with the right to load, so it waits for its turn.
        if (session.peer.protocol < 2) return true;
        grants.fallback(session, message, copy);
      } else if (hasLoader) this.#miss(request, true);
      else {
        // One stays to be granted the load, so that its result is kept.
        hasLoader = true;
        return true;
      }
      return false;
    });
  }

  /** Does what is left once every request is served. Returns whether the queue may go. */
  #finish(): boolean {
    if (this.#takingMaster) this.#takeMaster();
    if (this.#rehome()) return false;
    this.copy = undefined;
    return !this.overdue;
  }

  /** If readers are waiting behind a removal whose last holders are silent, moves it out of their way. Returns whether it did. */
  #setAside(wait: Wait): boolean {
    const { context, directory } = this.#parts;
    const { removal, sessions } = wait;
    if (!removal || wait.busy || !this.requests.some(({ kind }) => kind === 'read')) return false;
    // A holder with the write token may change the value, and one that has sent a request may be about to get a token.
    if (directory.writer(this.key) || sessions.some(({ hasUnlistedWrite }) => hasUnlistedWrite)) return false;
    if (this.requests.some((request) => 'session' in request && sessions.includes(request.session))) return false;
    const overdueAt = wait.since + context.config.quietMs;
    if (context.now < overdueAt) {
      context.wake(overdueAt);
      return false;
    }
    this.overdue ??= new OverdueRemovals();
    this.overdue.add(removal, wait);
    directory.remove(this.key, removal.session);
    this.requests = this.requests.filter((request) => request !== removal);
    this.wait = undefined;
    this.#forgetValue();
    return true;
  }

  #finishOverdue(overdue: OverdueRemovals): void {
    for (const { session, message } of overdue.takeFinished()) {
      if (session.state === 'live') this.#parts.grants.removed(session, message);
      // The queue may be waiting for a load by now, which the watchers need not.
      if (this.#parts.directory.writer(this.key)) this.#notifyOfWrite();
      else this.#serve({ kind: 'notify' });
    }
    if (overdue.isEmpty) this.overdue = undefined;
  }

  /** Reads go first if the value is at hand, writes if it might take a load. Otherwise it is first come, first served. */
  #next(): Request | undefined {
    const { requests, copy } = this;
    if (requests.length <= 1) return requests[0];
    if (copy)
      return requests.find((request) => request.kind === 'read' && this.#suits(copy, request)) ?? this.#nextWrite();
    return this.#parts.directory.writer(this.key) ? requests[0] : this.#nextWrite();
  }

  #nextWrite(): Request | undefined {
    return this.requests.find(({ kind }) => kind !== 'read' && kind !== 'keep') ?? this.requests[0];
  }

  /** Returns true when the request is done, and false when it has started a wait and must be tried again after it. */
  #serve(request: Request): boolean {
    const { directory, context, watchers } = this.#parts;
    switch (request.kind) {
      case 'read':
        return request.session.state !== 'live' || this.#read(request);
      case 'write':
        return request.session.state !== 'live' || this.#write(request);
      case 'keep':
        return this.#keep();
      case 'demote': {
        const writer = directory.writer(this.key);
        if (writer) this.#fetch(writer);
        return !writer;
      }
      case 'revoke-all':
        this.copy = undefined;
        return this.#revoke(directory.holders(this.key), false);
      case 'notify':
        for (const { state, peer } of request.only ? [request.only] : (watchers.get(this.key) ?? [])) {
          if (state === 'live') context.tell(peer, { type: 'changed', key: this.key });
        }
        return true;
    }
  }

  #read(request: Read): boolean {
    const { context, directory, sessions, placement, grants } = this.#parts;
    const { key, copy } = this;
    const { session, message } = request;
    if (copy && this.#suits(copy, request)) {
      const asMaster = this.#takingMaster && session.peer === context.self;
      if (asMaster) this.#takingMaster = false;
      grants.read(session, message, copy, asMaster);
      return this.#afterGrant(session);
    }
    const others = except(this.#withoutPassedOver(directory.holders(key)), session);
    const own = sessions.of(context.self);
    const supplier = others.includes(own) ? own : this.#supplierAmong(others);
    if (supplier && !copy) {
      this.#takingMaster =
        supplier !== own && supplier === others[0] && placement.ownerTakesMaster(supplier.peer, others.length);
      this.#fetch(supplier, this.#takingMaster);
      return false;
    }
    if (!message.canLoad) return this.#miss(request, false);
    // A load may give another value, so copies that are expired, of another version or unreachable must go first.
    if (!this.#revoke(others, false)) return false;
    grants.load(session, message, copy);
    this.#takingMaster = false;
    this.copy = undefined;
    return this.#afterGrant(session);
  }

  #write(request: Write): boolean {
    const { context, directory, grants } = this.#parts;
    const { key } = this;
    const { session, message } = request;
    const holders = directory.holders(key);
    const needsCopy = message.wantsCopy && !(message.hasCopy && holders.includes(session));
    const others = except(holders, session);
    if (message.removes && holders.length > 1) context.policy.sharedKeyRemoved?.(key);
    if (!this.#revoke(others, needsCopy && !this.copy, message.removes ? request : undefined)) return false;
    // No reader can serve the old value any more, so the write may become visible.
    grants.write(session, message, needsCopy ? this.copy : undefined);
    this.#forgetValue();
    this.#notifyOfWrite();
    return true;
  }

  #forgetValue(): void {
    this.#takingMaster = false;
    this.copy = undefined;
    if (this.requests.length > 1) this.requests = this.requests.filter(({ kind }) => kind !== 'keep');
  }

  #notifyOfWrite(): void {
    if (this.#parts.watchers.has(this.key)) this.requests.push({ kind: 'demote' }, { kind: 'notify' });
  }

  #keep(): boolean {
    const { context, directory, sessions } = this.#parts;
    const own = sessions.of(context.self);
    const holders = this.#withoutPassedOver(directory.holders(this.key));
    const supplier = this.#supplierAmong(holders);
    if (!supplier || holders.includes(own)) return true;
    if (this.copy) this.#forward(own, revised(this.copy, this.copy.expiresAt, 0, false), false);
    else this.#fetch(supplier);
    return this.copy !== undefined;
  }

  /** Leaves out the holders whose copies an overdue removal is waiting for. */
  #withoutPassedOver(holders: readonly Session[]): readonly Session[] {
    const { overdue } = this;
    return overdue ? holders.filter((holder) => !overdue.passesOver(holder)) : holders;
  }

  /** A holder that seems to have gone silent is asked only if no other has the value. */
  #supplierAmong(holders: readonly Session[]): Session | undefined {
    const { context } = this.#parts;
    let supplier: Session | undefined;
    for (const holder of holders) {
      if (holder.state !== 'live') continue;
      if (holders.length === 1 || context.isResponsive(holder.peer)) return holder;
      supplier ??= holder;
    }
    return supplier;
  }

  /** Keeps the value that has passed through as the master. If it cannot, the first holder becomes the master again. */
  #takeMaster(): void {
    const { context, directory, sessions, localHolder } = this.#parts;
    const { key, copy } = this;
    this.#takingMaster = false;
    if (copy && localHolder.adopt(key, copy, true)) directory.addReader(key, sessions.of(context.self), true);
    else directory.promote(key, 0);
  }

  /** Offers a last copy to another node. Returns whether it did. */
  #rehome(): boolean {
    const { context, directory, sessions, placement } = this.#parts;
    const { copy, orphan, key } = this;
    this.orphan = undefined;
    if (!copy || !orphan || directory.holders(key).length > 0) return false;
    const home = placement.chooseAsOwner(copy, orphan.from, orphan.handedOn);
    if (!home) {
      context.policy.lastCopyEvicted?.(key, context.entries.size);
      return false;
    }
    context.counters.forwards++;
    const idleMs = context.policy.forwarding === 'once-at-random' ? 0 : copy.idleMs;
    this.#forward(sessions.of(home), revised(copy, copy.expiresAt, idleMs, !orphan.handedOn), true);
    return true;
  }

  #suits(copy: Copy, { session, message }: Read): boolean {
    const { uptimeMs, config } = this.#parts.context;
    return (
      isReadableBy(session.peer, message, copy) &&
      uptimeMs < copy.expiresAt + (message.canLoad ? config.staleWhileRevalidateMs : 0)
    );
  }

  #afterGrant(reader: Session): true {
    const { context } = this.#parts;
    if (context.policy.ownerKeepsCopy && reader.peer !== context.self) this.add({ kind: 'keep' });
    return true;
  }

  #miss({ session, message }: Read, stalled: boolean): true {
    this.#parts.context.tell(session.peer, { type: 'miss', id: message.id, key: this.key, stalled });
    return true;
  }

  #fetch(holder: Session, takesMaster = false): void {
    this.#await('fetching', [holder]);
    if (holder.state === 'live')
      this.#parts.context.tell(holder.peer, { type: 'fetch', ask: holder.asked, key: this.key, takesMaster });
  }

  #forward(to: Session, copy: Copy, master: boolean): void {
    this.#await('forwarding', [to]);
    this.#parts.context.tell(to.peer, { type: 'forward', ask: to.asked, key: this.key, master, copy });
  }

  /** Returns true if there is nobody to revoke from. */
  #revoke(holders: readonly Session[], wantsCopy: boolean, removal?: Write): boolean {
    if (holders.length === 0) return true;
    const { context } = this.#parts;
    this.#await('revoking', holders, removal);
    context.counters.revocations += holders.length;
    // One copy is enough.
    const supplier = wantsCopy ? this.#supplierAmong(this.#withoutPassedOver(holders)) : undefined;
    for (const holder of holders) {
      if (holder.state !== 'live') continue;
      const { peer, asked } = holder;
      context.sendRevocation(peer, { type: 'revoke', ask: asked, key: this.key, wantsCopy: holder === supplier });
    }
    return false;
  }

  #await(phase: Wait['phase'], holders: readonly Session[], removal?: Write): void {
    const { context, sessions } = this.#parts;
    for (const holder of holders) sessions.watchLease(holder);
    this.wait = new Wait(phase, context.now, holders, removal);
    context.wake(context.now + context.config.ownerTimeoutMs);
  }
}

function except(holders: readonly Session[], session: Session): readonly Session[] {
  return holders.includes(session) ? holders.filter((holder) => holder !== session) : holders;
}
