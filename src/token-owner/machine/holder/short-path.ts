import type { Message } from '../../messages.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import type { LocalOwner } from '../fleet/roles.js';
import type { TokenOwnerCommand } from '../inputs.js';
import { Flag } from '../memory/entries.js';
import { hasTags } from '../memory/tag-index.js';
import type { Holder } from './holder.js';
import { mayHaveLateTags } from './late-tags.js';

type Command<V, Job, Type> = Extract<TokenOwnerCommand<V, Job>, { type: Type }>;

/**
 * What `Holder` does when one call has a key to itself and the owner is healthy, which is nearly always.
 *
 * Each method returns false, having changed nothing, unless that is the case; the input then goes to the method of `Holder`
 * that its comment names. Both leave the same state behind, so a second caller or a callback can come at any point, and the
 * general path takes over from there.
 */
export class HolderShortPath<V, Job> {
  readonly #context: Context<V, Job>;
  readonly #holder: Holder<V, Job>;
  readonly #localOwner: LocalOwner;

  constructor(context: Context<V, Job>, holder: Holder<V, Job>, localOwner: LocalOwner) {
    this.#context = context;
    this.#holder = holder;
    this.#localOwner = localOwner;
  }

  /** `Holder.read`, of a key that this node does not have: it asks the owner. */
  read({ call, key, job, tags, patient, wantsEntry }: Command<V, Job, 'read'>): boolean {
    const context = this.#context;
    const { states, reads } = this.#holder;
    if (wantsEntry || context.entries.find(key) !== undefined || states.byKey.has(key)) return false;
    const owner = context.ownerOf(key);
    if (!owner || !context.isResponsive(owner)) return false;
    reads.ask(states.create(key, owner, call), owner, [
      { call, since: context.now, job, tags, patient, retried: false },
    ]);
    context.wake(context.now + context.config.quietMs);
    return true;
  }

  /** `Holder.onAnswer`, for a single reader: it is given the value, or its loader is started. */
  granted(from: Peer, grant: Message<'read-granted' | 'load-granted'>): boolean {
    const context = this.#context;
    const { states, reads, loads, copies } = this.#holder;
    const state = states.byKey.get(grant.key);
    const request = state?.request;
    if (!state || request?.kind !== 'read' || request.id !== grant.id || state.owner !== from) return false;
    const [reader] = request.readers;
    if (!reader || request.readers.length > 1 || state.contended || state.load || !context.caching) return false;
    if (grant.type === 'load-granted') {
      if (reader.job === undefined || grant.copy) return false;
      state.request = undefined;
      state.listed = true;
      state.overtaken = 0;
      if (grant.narrowly) context.policy.missedNarrowly?.();
      state.load = loads.start(state, request.readers, grant);
      return true;
    }
    const { key } = state;
    const { copy } = grant;
    if (context.uptimeMs >= copy.expiresAt - (copy.aheadMs ?? 0) || !copies.fits(key, copy)) return false;
    if (copy.version !== context.config.valueVersion || reader.wantsEntry || !hasTags(copy.tags, reader.tags))
      return false;
    const slot = reads.storeGranted(key, from, grant, request.readers);
    states.byKey.delete(key);
    if (slot === undefined) {
      copies.discard(key);
      context.sendDropped(from, key, 'other');
    } else {
      context.counters.peerHits++;
      states.resolve(reader.call, 'read', context.entries.valueAt(slot));
    }
    return true;
  }

  /** `Holder.endLoad`, of a load that nothing has invalidated and nobody else is waiting behind: the value is stored. */
  loaded({ load: id, item }: Command<V, Job, 'loaded'>): boolean {
    const { states, loads } = this.#holder;
    const load = loads.byId.get(id);
    if (!load || !item || load.state.load !== load || load.state.contended || load.state.request) return false;
    if (!this.#context.caching || item.ttlMs === 0 || mayHaveLateTags(load, item)) return false;
    loads.onLoaded(load, item);
    states.byKey.delete(load.state.key);
    return true;
  }

  /** `Holder.write`, where this node has the write token, or owns the key and can take it from nobody. */
  put({ call, key, item }: Command<V, Job, 'put'>): boolean {
    const context = this.#context;
    const { entries } = context;
    const { states, copies } = this.#holder;
    if (call === undefined || !context.caching || states.byKey.has(key)) return false;
    const slot = entries.find(key);
    const owner = context.ownerOf(key);
    if (!owner || !context.isReady(owner)) return false;
    if (slot === undefined || !entries.has(slot, Flag.Writable)) {
      const fenceEpoch = owner === context.self ? this.#localOwner.grantOwnWrite(key) : undefined;
      if (fenceEpoch === undefined) return false;
      context.fences.accept(owner, fenceEpoch);
    }
    if (item && item.ttlMs !== 0)
      entries.mark(
        copies.storeItem(key, owner, item, slot === undefined ? 1 : entries.usesOf(slot)),
        Flag.Writable,
        true,
      );
    else {
      if (slot !== undefined) entries.remove(slot, true);
      context.sendDropped(owner, key, 'other');
    }
    context.counters.writes++;
    context.resolve(call, 'put', undefined);
    return true;
  }
}
