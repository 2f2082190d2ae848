import { MAX_OWED_INVALIDATIONS } from '../../limits.js';
import type { Message } from '../../messages.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import type { Placement } from '../fleet/placement.js';
import type { TokenOwnerCommand } from '../inputs.js';
import { Flag } from '../memory/entries.js';
import type { KeyLocation } from '../outputs.js';
import { Callbacks } from './callbacks.js';
import { Copies } from './copies.js';
import type { KeyState, Reader } from './key-state.js';
import { KeyStates } from './key-states.js';
import { Loads } from './loads.js';
import { Reads } from './reads.js';
import { Review } from './review.js';
import { tokenLost, Writes } from './writes.js';

type Command<V, Job, Type> = Extract<TokenOwnerCommand<V, Job>, { type: Type }>;

/**
 * A node as the holder of copies. Each input changes one key's `KeyState`, and `advance` then does whatever has become
 * possible for that key: so no handler needs to know what else was waiting.
 */
export class Holder<V, Job> {
  readonly copies: Copies<V, Job>;
  readonly callbacks: Callbacks<V, Job>;
  readonly states: KeyStates<V, Job>;
  readonly writes: Writes<V, Job>;
  readonly review: Review;
  readonly reads: Reads<V, Job>;
  readonly loads: Loads<V, Job>;
  readonly #context: Context<V, Job>;
  readonly #purgeEverything: () => void;

  constructor(context: Context<V, Job>, placement: Placement, purgeEverything: () => void) {
    this.#context = context;
    this.#purgeEverything = purgeEverything;
    this.review = new Review(context);
    this.states = new KeyStates(context);
    this.copies = new Copies(context, this.states, placement, this.review);
    this.callbacks = new Callbacks(context, this.states, this.copies);
    this.loads = new Loads(context, this.states, this.copies);
    this.reads = new Reads(context, this.states, this.copies, this.loads);
    this.writes = new Writes(context, this.states, this.copies);
  }

  read({ call, key, job, tags, patient, wantsEntry }: Command<V, Job, 'read'>): void {
    const reader = { call, since: this.#context.now, job, tags, patient, retried: false };
    this.#addReader(key, wantsEntry ? { ...reader, wantsEntry } : reader);
  }

  write(command: Command<V, Job, 'put' | 'borrow'>): void {
    const state = this.states.open(command.key, command.call);
    const since = this.#context.now;
    this.writes.add(
      state,
      command.type === 'put'
        ? { kind: 'put', call: command.call, item: command.item, since, asked: false }
        : { kind: 'borrow', call: command.call, purpose: command.purpose, tags: command.tags, since, asked: false },
    );
    if (since >= this.#context.writeDeadline(state.owner, since)) this.writes.expire(state);
    this.advance(state);
    this.#limitDebts();
  }

  endLoad(command: Command<V, Job, 'loaded' | 'load-failed'>): void {
    const load = this.loads.byId.get(command.load);
    if (!load) return;
    const turnedAway = command.type === 'loaded' ? this.loads.onLoaded(load, command.item) : [];
    if (command.type === 'load-failed') this.loads.onLoadFailed(load, command.error, command.timedOut === true);
    this.advance(load.state);
    for (const reader of turnedAway) this.#addReader(load.state.key, { ...reader, since: this.#context.now });
  }

  endBorrowing(command: Command<V, Job, 'commit' | 'give-back'>): void {
    const state = this.writes.borrowed.get(command.token);
    if (!state?.borrowing) {
      if (command.type === 'commit') this.states.reject(command.call, tokenLost());
      return;
    }
    if (command.type === 'give-back') this.writes.giveBack(state, command.drop === true);
    else this.writes.commit(state, state.borrowing, command.call, command.item, command.keep);
    this.advance(state);
  }

  cancel(call: number): void {
    const state = this.states.byCall.get(call);
    if (!state) return;
    this.states.byCall.delete(call);
    const writer = state.writers.first && state.writers.find(call);
    if (writer) this.writes.abandon(state, writer);
    else if (state.borrowing?.id === call) this.writes.giveBack(state, false);
    else {
      state.forgetReader(this.states.isWaiting);
      const load = state.load ?? state.uncachedLoad;
      if (load?.readers.length === 0) this.#context.emit({ type: 'load-unwanted', key: state.key });
    }
    this.advance(state);
    this.#limitDebts();
  }

  onAnswer(
    from: Peer,
    message: Message<'read-granted' | 'fallback-granted' | 'load-granted' | 'miss' | 'write-granted'>,
  ): void {
    const state = this.states.byKey.get(message.key);
    const request = state?.request;
    if (!state || request?.id !== message.id || state.owner !== from) return;
    state.request = undefined;
    state.listed ||= message.type !== 'miss';
    const readers = request.kind === 'read' ? request.readers : [];
    if (request.kind === 'read') state.overtaken = 0;
    if (message.type === 'write-granted') this.writes.onGranted(state, from, message);
    else if (message.type === 'load-granted') this.reads.onLoadGranted(state, readers, from, message);
    else if (message.type === 'miss') this.reads.onMiss(state, readers, message);
    else this.reads.onReadGranted(state, readers, from, message);
    this.advance(state);
  }

  onReply(from: Peer, message: Message<'refresh-answer' | 'located' | 'delayed'>): void {
    const state = this.states.byKey.get(message.key);
    if (state?.owner !== from) return;
    if (message.type === 'located') this.writes.onLocated(state, message);
    else if (message.type === 'delayed') this.reads.onDelayed(state, message);
    else this.reads.onRefreshAnswer(state, message.granted);
    this.advance(state);
  }

  onCallback(from: Peer, callback: Message<'fetch' | 'revoke'>): void {
    const state = this.callbacks.onCallback(from, callback);
    if (state) this.advance(state);
  }

  purge(tag: string | undefined): void {
    const context = this.#context;
    const touched = this.callbacks.purgeKeysInUse(tag);
    if (tag === undefined) context.routes.purge(context.peers.values());
    else {
      context.entries.tags.purge(tag);
      this.states.recentPurges.add(tag, context.nextId(), this.loads.byId.size + this.writes.borrowed.size > 0);
    }
    this.review.start();
    for (const state of touched) {
      if (state.owner) this.#context.tell(state.owner, { type: 'purged-in-use', key: state.key });
      this.advance(state);
    }
  }

  /** The session with `owner` has ended, and revocations may have been lost with it. */
  onReset(owner: Peer): void {
    this.#context.routes.discard(owner);
    this.review.start();
    for (const state of this.states.byKey.values()) {
      if (state.owner !== owner) continue;
      this.writes.lose(state);
      this.startOver(state);
    }
  }

  /** Forgets all dealings with the key's owner. The callers go on waiting, and the key's present owner is asked anew. */
  startOver(state: KeyState<V, Job>): void {
    state.abandonRequest();
    state.invalidateLoads();
    state.writable = false;
    state.listed = false;
    state.callback = undefined;
    state.owner = this.#context.ownerOf(state.key);
  }

  /** Goes on with every key of `owner`, or with every key. */
  resume(owner?: Peer): void {
    for (const state of this.states.byKey.values()) if (!owner || state.owner === owner) this.advance(state);
  }

  advance(state: KeyState<V, Job>): void {
    // A load that was invalidated can outlive the `KeyState` that it began in.
    if (this.states.byKey.get(state.key) !== state) return;
    this.states.byTag?.changed.add(state);
    this.callbacks.answerOwed(state);
    if (state.writers.first) this.writes.advance(state);
    const readersTurn = state.readersTurn;
    this.reads.advance(state);
    if (readersTurn && !state.readersTurn) this.writes.advance(state);
    if (state.idle) this.#retire(state);
    else {
      if (state.listed && !state.usesToken) this.#dropEmptyToken(state);
      if (state.callback ?? state.readers[0] ?? state.writers.first) this.writes.want(state);
      const { now, config } = this.#context;
      const readersWait =
        state.callback ?? state.readers[0] ?? (state.request?.kind === 'read' && state.request.readers[0]);
      this.#context.wake(now + (readersWait ? config.quietMs : config.ownerTimeoutMs / 2));
    }
  }

  /** Deals with whatever has waited too long. */
  sweep(): void {
    const context = this.#context;
    this.states.byTag = undefined;
    for (const state of this.states.byKey.values()) {
      if (state.borrowing) {
        const until = this.writes.borrowedUntil(state);
        if (context.now >= until) this.writes.lose(state);
        else context.wake(until);
      }
      context.wake(this.writes.expire(state));
      context.probeIfQuiet(state.owner, state.writers.first?.since ?? Infinity);
      this.reads.expire(state);
      this.callbacks.repeatBusy(state);
      this.advance(state);
    }
    this.#limitDebts();
  }

  explain(key: string): KeyLocation['local'] {
    const { entries, now } = this.#context;
    const slot = entries.find(key);
    if (slot !== undefined && now < entries.expiryOf(slot)) return entries.isServable(now, slot) ? 'fresh' : 'no-lease';
    const state = this.states.byKey.get(key);
    if (state?.borrowing ?? state?.writers.first) return 'writing';
    if (state?.load ?? state?.uncachedLoad) return 'loading';
    return slot === undefined ? 'absent' : 'expired';
  }

  #addReader(key: string, reader: Reader<Job>): void {
    const state = this.states.open(key, reader.call);
    const { load } = state;
    // The reader could not have this load's result, so it does not wait for it.
    if (load && this.states.recentPurges.covers(load.id, reader.tags, load.tags)) {
      state.invalidateLoads();
      // Watchers would have been told of that purge when the load ended, but only if it was still this key's load.
      if (state.owner) this.#context.tell(state.owner, { type: 'purged-in-use', key });
    }
    state.readers.push(reader);
    this.advance(state);
  }

  /**
   * A key can stay busy without its token, as it does during an uncached load. The owner must not take this node for a holder
   * meanwhile: it would leave it to this node to tell the key's watchers of a purge.
   */
  #dropEmptyToken(state: KeyState<V, Job>): void {
    if (!state.owner || this.#context.entries.find(state.key) !== undefined) return;
    state.listed = false;
    this.#context.sendDropped(state.owner, state.key, 'other');
  }

  #retire(state: KeyState<V, Job>): void {
    const context = this.#context;
    this.states.byKey.delete(state.key);
    const slot = context.entries.find(state.key);
    if (slot === undefined) {
      if (state.listed && state.owner) context.sendDropped(state.owner, state.key, 'other');
    } else if (context.caching) context.entries.mark(slot, Flag.Writable, state.writable);
    else this.copies.evict(slot, true);
  }

  #limitDebts(): void {
    if (this.writes.owing.size <= MAX_OWED_INVALIDATIONS) return;
    for (const state of this.writes.forgive()) this.advance(state);
    this.#purgeEverything();
  }
}
