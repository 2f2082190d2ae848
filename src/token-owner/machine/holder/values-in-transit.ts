import type { Copy, Message } from '../../messages.js';
import { isOfVersion } from '../copy-versions.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import type { Route } from '../fleet/routes.js';
import { Flag } from '../memory/entries.js';
import type { Wait } from '../owner/wait.js';
import type { Holder } from './holder.js';

/** A key's value on its way to an `update`, as one node knows it. */
export type Transit = { readonly key: string } /** This node has asked `owner` for the token and the value. */ & (
  | { readonly step: 'granting'; readonly owner: Peer; readonly request: number }
  /** This node, as the key's owner, has asked the holders for them. It has `copy` if one has answered. */
  | { readonly step: 'revoking'; readonly wait: Wait; readonly copy: Copy | undefined }
);

/**
 * Saves a value that is passing from one node's `update` to another's when its key gets a new owner. Its holder has given it
 * up and the next has yet to get it, so no memory has a copy that `Migration` could carry over.
 *
 * Whoever it reaches keeps it as a migrating copy, just as if it had come before the change of view. Its route stays
 * migrating until then, so this node does not settle, and the new owner grants nothing for the key.
 */
export class ValuesInTransit<V, Job> {
  readonly #context: Context<V, Job>;
  readonly #holder: Holder<V, Job>;
  readonly #byKey = new Map<string, { readonly transit: Transit; readonly route: Route }[]>();

  constructor(context: Context<V, Job>, holder: Holder<V, Job>) {
    this.#context = context;
    this.#holder = holder;
  }

  /** Forgets every value, and returns those that are still expected. */
  takeExpected(): Transit[] {
    const all = [...this.#byKey.values()].flat();
    this.#byKey.clear();
    return all.filter(({ transit, route }) => this.#isExpected(transit, route)).map(({ transit }) => transit);
  }

  expect(transit: Transit): void {
    const context = this.#context;
    const { key } = transit;
    const to = context.ownerOf(key);
    if (!to) return;
    const route = context.routes.between(transit.step === 'granting' ? transit.owner : context.self, to);
    to.claiming = 'unsent';
    if (transit.step === 'revoking' && transit.copy) this.#keep(key, transit.copy, route);
    else this.#byKey.set(key, [...(this.#byKey.get(key) ?? []), { transit, route }]);
  }

  /** The routes that wait for a holder's answer. A grant needs no wait of its own: it precedes its owner's next view. */
  awaitingHolders(): Set<Route> {
    const routes = new Set<Route>();
    for (const { transit, route } of [...this.#byKey.values()].flat()) {
      if (transit.step === 'revoking' && this.#isExpected(transit, route)) routes.add(route);
    }
    return routes;
  }

  onMessage(from: Peer, message: Message<'write-granted' | 'released' | 'busy'>): void {
    if (this.#byKey.size === 0) return;
    for (const { transit, route } of this.#byKey.get(message.key) ?? []) {
      if (transit.step === 'granting') {
        const answers = message.type === 'write-granted' && from === transit.owner && message.id === transit.request;
        if (answers && message.copy) this.#keep(message.key, message.copy, route);
        continue;
      }
      const { wait } = transit;
      const session = wait.sessions.find(({ peer, state }) => peer === from && state === 'live');
      if (message.type === 'write-granted' || !session || !wait.awaits(session, message.ask)) continue;
      if (message.type === 'busy') wait.busy = true;
      else {
        wait.remove(session);
        if (message.copy) this.#keep(message.key, message.copy, route);
      }
    }
  }

  #isExpected(transit: Transit, route: Route): boolean {
    if (route.state.phase !== 'migrating') return false;
    if (transit.step === 'granting') return true;
    // A holder that is using the token when it sees the new view claims it at the new owner, with its value.
    const { sessions, busy } = transit.wait;
    return sessions.some(({ peer, state }) => state === 'live' && !(busy && peer.view === this.#context.ring.id));
  }

  #keep(key: string, copy: Copy, route: Route): void {
    const { entries, config } = this.#context;
    const { copies, states } = this.#holder;
    const { state } = route;
    const inUse = entries.find(key) !== undefined || states.byKey.get(key)?.borrowing !== undefined;
    if (state.phase !== 'migrating' || inUse || !isOfVersion(copy, config.valueVersion)) return;
    try {
      const slot = copies.storeCopy(key, route.owner, copy, Flag.Master, 0, copy.uses);
      entries.setRoute(slot, route.id);
      state.slots.push(slot);
    } catch {
      // A value that cannot be decoded is a miss.
    }
  }
}
