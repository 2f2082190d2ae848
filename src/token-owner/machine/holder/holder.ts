import { MAX_OWED_INVALIDATIONS } from '../../limits.js';
import type { Message } from '../../messages.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import type { Placement } from '../fleet/placement.js';
import type { KeyLocation, TokenOwnerCommand } from '../inputs.js';
import { Flag } from '../memory/entries.js';
import { Demands } from './callbacks.js';
import { Copies } from './copies.js';
import type { Activity } from './key-state.js';
import { Activities } from './key-states.js';
import { Reads } from './reads.js';
import { tokenLost, Writes } from './writes.js';

type Command<V, Job, Type> = Extract<TokenOwnerCommand<V, Job>, { type: Type }>;

/**
 * A node as the holder of copies. Each input changes one key's `Activity`, and `advance` then does whatever has become
 * possible for that key: so no handler needs to know what else was waiting.
 */
export class Holder<V, Job> {
  readonly copies: Copies<V, Job>;
  readonly demands: Demands<V, Job>;
  readonly activities: Activities<V, Job>;
  readonly writes: Writes<V, Job>;
  readonly #context: Context<V, Job>;
  readonly #reads: Reads<V, Job>;
  readonly #purgeEverything: () => void;

  constructor(context: Context<V, Job>, placement: Placement, purgeEverything: () => void) {
    this.#context = context;
    this.#purgeEverything = purgeEverything;
    this.activities = new Activities(context);
    this.copies = new Copies(context, this.activities, placement);
    this.demands = new Demands(context, this.activities, this.copies);
    this.#reads = new Reads(context, this.activities, this.copies);
    this.writes = new Writes(context, this.activities, this.copies);
  }

  read({ call, key, job, tags }: Command<V, Job, 'read'>): void {
    const activity = this.activities.open(key, call);
    activity.readers.push({ call, since: this.#context.now, job, tags, retried: false });
    this.advance(activity);
  }

  write(command: Command<V, Job, 'put' | 'borrow'>): void {
    const activity = this.activities.open(command.key, command.call);
    const since = this.#context.now;
    this.writes.add(
      activity,
      command.type === 'put'
        ? { kind: 'put', call: command.call, item: command.item, since, asked: false }
        : { kind: 'borrow', call: command.call, purpose: command.purpose, tags: command.tags, since, asked: false },
    );
    this.advance(activity);
    this.#limitDebts();
  }

  endLoad(command: Command<V, Job, 'loaded' | 'load-failed'>): void {
    const load = this.#reads.loads.get(command.load);
    if (!load) return;
    if (command.type === 'loaded') this.#reads.onLoaded(load, command.item);
    else this.#reads.onLoadFailed(load, command.error, command.timedOut === true);
    this.advance(load.activity);
  }

  endBorrowing(command: Command<V, Job, 'commit' | 'give-back'>): void {
    const activity = this.writes.borrowed.get(command.token);
    if (!activity?.borrowing) {
      if (command.type === 'commit') this.activities.reject(command.call, tokenLost());
      return;
    }
    if (command.type === 'give-back') this.writes.giveBack(activity, command.drop === true);
    else this.writes.commit(activity, activity.borrowing, command.call, command.item, command.keep);
    this.advance(activity);
  }

  cancel(call: number): void {
    const activity = this.activities.byCall.get(call);
    if (!activity) return;
    this.activities.byCall.delete(call);
    const writer = activity.writers.find((each) => each.call === call);
    if (writer) this.writes.abandon(activity, writer);
    else if (activity.borrowing?.id === call) this.writes.giveBack(activity, false);
    else {
      activity.forgetReader(call);
      const load = activity.load ?? activity.uncachedLoad;
      if (load?.readers.length === 0) this.#context.out.push({ type: 'load-unwanted', key: activity.key });
    }
    this.advance(activity);
    this.#limitDebts();
  }

  onAnswer(from: Peer, message: Message<'read-granted' | 'load-granted' | 'miss' | 'write-granted'>): void {
    const activity = this.activities.byKey.get(message.key);
    const request = activity?.request;
    if (!activity || request?.id !== message.id || activity.owner !== from) return;
    activity.request = undefined;
    activity.listed ||= message.type !== 'miss';
    const readers = request.kind === 'read' ? request.readers : [];
    if (request.kind === 'read') activity.overtaken = 0;
    if (message.type === 'write-granted') this.writes.onGranted(activity, from, message);
    else if (message.type === 'read-granted') this.#reads.onReadGranted(activity, readers, from, message);
    else if (message.type === 'load-granted') this.#reads.onLoadGranted(activity, readers, from, message);
    else this.#reads.onMiss(activity, readers, message);
    this.advance(activity);
  }

  onReply(from: Peer, message: Message<'refresh-answer' | 'located'>): void {
    const activity = this.activities.byKey.get(message.key);
    if (activity?.owner !== from) return;
    if (message.type === 'located') this.writes.onLocated(activity, message);
    else this.#reads.onRefreshAnswer(activity, message.granted);
    this.advance(activity);
  }

  onDemand(from: Peer, demand: Message<'fetch' | 'revoke'>): void {
    const activity = this.demands.onDemand(from, demand);
    if (activity) this.advance(activity);
  }

  purge(tag: string | undefined): void {
    for (const activity of this.demands.purge(tag)) {
      if (activity.owner) this.#context.send(activity.owner, { type: 'purged-in-use', key: activity.key });
      this.advance(activity);
    }
  }

  /** The session with `owner` has ended, and revocations may have been lost with it. */
  onReset(owner: Peer): void {
    this.copies.discardRoute(owner.route);
    this.copies.discardRoute(owner.limboRoute);
    for (const activity of this.activities.byKey.values()) {
      if (activity.owner !== owner) continue;
      this.writes.lose(activity);
      this.startOver(activity);
    }
  }

  /** Forgets all dealings with the key's owner. The callers go on waiting, and the key's present owner is asked anew. */
  startOver(activity: Activity<V, Job>): void {
    activity.abandonRequest();
    activity.voidLoads();
    activity.writable = false;
    activity.listed = false;
    activity.demand = undefined;
    activity.owner = this.#context.ownerOf(activity.key);
  }

  /** Goes on with every key of `owner`, or with every key. */
  resume(owner?: Peer): void {
    for (const activity of this.activities.byKey.values())
      if (!owner || activity.owner === owner) this.advance(activity);
  }

  advance(activity: Activity<V, Job>): void {
    // A load that was voided can outlive its activity.
    if (this.activities.byKey.get(activity.key) !== activity) return;
    this.demands.answerOwed(activity);
    if (activity.writers.length > 0) this.writes.advance(activity);
    const readersTurn = activity.readersTurn;
    this.#reads.advance(activity);
    if (readersTurn && !activity.readersTurn) this.writes.advance(activity);
    if (activity.idle) this.#retire(activity);
    else {
      if (activity.demand ?? activity.readers[0] ?? activity.writers[0]) this.writes.want(activity);
      this.#context.wake(this.#context.now + this.#context.config.patienceMs / 2);
    }
  }

  /** Deals with whatever has waited too long. */
  sweep(): void {
    const context = this.#context;
    for (const activity of this.activities.byKey.values()) {
      if (activity.borrowing) {
        const until = this.writes.borrowedUntil(activity);
        if (context.now >= until) this.writes.lose(activity);
        else context.wake(until);
      }
      const heardAt = context.heardAt(activity.owner);
      context.wake(this.writes.expire(activity, heardAt));
      const reader =
        (activity.request?.kind === 'read' ? activity.request.readers[0] : undefined) ?? activity.readers[0];
      const since = Math.min(reader?.since ?? Infinity, activity.writers[0]?.since ?? Infinity);
      context.probeIfQuiet(activity.owner, since);
      if (reader && context.hasRunOutOfPatience(activity.owner, reader.since)) this.#reads.bypassOwner(activity);
      this.advance(activity);
    }
    this.#limitDebts();
  }

  explain(key: string): KeyLocation['local'] {
    const { entries, now } = this.#context;
    const slot = entries.find(key);
    if (slot !== undefined && now < entries.expiryOf(slot)) return entries.isServable(now, slot) ? 'fresh' : 'no-lease';
    const activity = this.activities.byKey.get(key);
    if (activity?.borrowing ?? activity?.writers[0]) return 'writing';
    if (activity?.load ?? activity?.uncachedLoad) return 'loading';
    return slot === undefined ? 'absent' : 'expired';
  }

  #retire(activity: Activity<V, Job>): void {
    const context = this.#context;
    this.activities.byKey.delete(activity.key);
    const slot = context.entries.find(activity.key);
    if (slot === undefined) {
      if (activity.listed && activity.owner) context.sendDropped(activity.owner, activity.key, 'other');
    } else if (context.caching) context.entries.mark(slot, Flag.Writable, activity.writable);
    else this.copies.evict(slot, true);
  }

  #limitDebts(): void {
    if (this.writes.owing.size <= MAX_OWED_INVALIDATIONS) return;
    for (const activity of this.writes.forgive()) this.advance(activity);
    this.#purgeEverything();
  }
}
