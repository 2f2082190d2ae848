import type { Message } from '../../messages.js';
import type { Context } from '../fleet/context.js';
import { unavailable } from '../fleet/health.js';
import type { Peer } from '../fleet/peer.js';
import { showKey } from '../key-names.js';
import type { KeyLocation } from '../outputs.js';

interface Watch {
  count: number;
  /** The owner that has been asked for notices, in the present session. */
  askedOf: Peer | undefined;
  /** Callers that wait for the owner's first notice, which only says that it is watching. */
  starting: { readonly call: number; readonly since: number }[];
  started: boolean;
  /** Whether `askedOf` has sent that first notice. */
  confirmed: boolean;
  /** While the node is out of touch with the key's owner: when to tell the application so. */
  warnAt: number | undefined;
}

interface Locate {
  readonly call: number;
  readonly since: number;
  readonly owner: Peer;
  readonly local: KeyLocation['local'];
}

/** What a node asks of owners without wanting a token: to be told of a key's changes, and who holds it. */
export class Watches {
  readonly #context: Context;
  readonly #watches = new Map<string, Watch>();
  readonly #locates = new Map<number, Locate>();

  constructor(context: Context) {
    this.#context = context;
  }

  watch(call: number, key: string): void {
    const context = this.#context;
    const watch = this.#watches.get(key) ?? {
      count: 0,
      askedOf: undefined,
      starting: [],
      started: false,
      confirmed: false,
      warnAt: undefined,
    };
    this.#watches.set(key, watch);
    watch.count++;
    if (watch.started) context.resolve(call, 'watch', undefined);
    else watch.starting.push({ call, since: context.now });
    context.wake(context.now + context.config.timeoutMs);
    this.#ask(key, watch);
  }

  unwatch(key: string): void {
    const watch = this.#watches.get(key);
    if (!watch || --watch.count > 0) return;
    this.#watches.delete(key);
    if (watch.askedOf) this.#context.tell(watch.askedOf, { type: 'watch', key, watching: false });
  }

  /** An owner's first notice after a reset or a move is passed on like any other, since a change may have been missed. */
  onChanged(from: Peer, key: string): void {
    const watch = this.#watches.get(key);
    if (watch?.askedOf !== from) return;
    if (watch.started) this.#context.emit({ type: 'changed', key });
    watch.started = true;
    watch.confirmed = true;
    watch.warnAt = undefined;
    this.#context.wake(this.#context.leasedUntil(from));
    for (const { call } of watch.starting.splice(0)) this.#context.resolve(call, 'watch', undefined);
  }

  locate(call: number, key: string, local: KeyLocation['local']): void {
    const context = this.#context;
    const owner = context.ownerOf(key);
    if (!owner) {
      context.resolve(call, 'locate', { owner, local, holders: undefined });
      return;
    }
    const id = context.nextId();
    this.#locates.set(id, { call, since: context.now, owner, local });
    context.wake(context.now + context.config.ownerTimeoutMs);
    context.tell(owner, { type: 'locate', id, key });
  }

  onLocated({ id, holders }: Pick<Message<'located'>, 'id'> & { holders?: readonly string[] }): void {
    const locate = this.#locates.get(id);
    if (!locate) return;
    this.#locates.delete(id);
    const value: KeyLocation = { owner: locate.owner.id, local: locate.local, holders };
    this.#context.resolve(locate.call, 'locate', value);
  }

  /** Marks the watches that their owners have forgotten, to be asked for again. */
  forgotten(matches: (key: string, askedOf: Peer | undefined) => boolean): void {
    for (const [key, watch] of this.#watches) {
      if (!matches(key, watch.askedOf)) continue;
      watch.askedOf = undefined;
      watch.confirmed = false;
      this.#context.wake(this.#context.now);
    }
  }

  resume(): void {
    for (const [key, watch] of this.#watches) this.#ask(key, watch);
  }

  sweep(): void {
    const context = this.#context;
    const { ownerTimeoutMs, timeoutMs } = context.config;
    for (const [id, { since }] of this.#locates) {
      if (context.now >= since + ownerTimeoutMs) this.onLocated({ id });
      else context.wake(since + ownerTimeoutMs);
    }
    for (const [key, watch] of this.#watches) {
      const { starting } = watch;
      if (watch.started) this.#checkTouch(key, watch);
      for (let first = starting[0]; first && context.now >= first.since + timeoutMs; first = starting[0]) {
        starting.shift();
        context.reject(first.call, unavailable(context, `watch ${showKey(key)}`, context.ownerOf(key)));
      }
      if (starting[0]) context.wake(starting[0].since + timeoutMs);
    }
  }

  /**
   * Without a lease from the key's owner, a write may finish with no notice reaching this node. So the application is told
   * that the key may have changed: soon after the lease is lost, and then once a lease until the owner is back.
   */
  #checkTouch(key: string, watch: Watch): void {
    const context = this.#context;
    const { now, config } = context;
    const inTouchUntil = watch.askedOf && watch.confirmed ? context.leasedUntil(watch.askedOf) : now;
    if (now < inTouchUntil) watch.warnAt = undefined;
    else if (now >= (watch.warnAt ?? Infinity)) {
      context.emit({ type: 'changed', key });
      watch.warnAt = now + config.leaseMs;
    } else watch.warnAt ??= now + config.quietMs;
    context.wake(watch.warnAt ?? inTouchUntil);
  }

  #ask(key: string, watch: Watch): void {
    if (watch.askedOf) return;
    const owner = this.#context.ownerOf(key);
    if (!owner || !this.#context.isReady(owner)) return;
    watch.askedOf = owner;
    this.#context.tell(owner, { type: 'watch', key, watching: true });
  }
}
