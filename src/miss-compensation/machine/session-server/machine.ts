import type { CancelInput, LinkInput } from '../../../core/inputs.js';
import type { Machine } from '../../../core/machine.js';
import type { LinkOutput } from '../../../core/outputs.js';
import { kindOf, nodeOf, type PeerId } from '../../../core/peer.js';
import { MAX_MEMBERS } from '../../limits.js';
import type { SessionMessage } from '../../messages.js';

export type SessionServerInput = LinkInput<SessionMessage> | CancelInput;
export type SessionServerOutput = LinkOutput<SessionMessage>;

/**
 * Introduces the caches of each origin to one another. No path and no content passes through it, and it stores nothing:
 * after a restart the members join again.
 */
export class SessionServer implements Machine<SessionServerInput, SessionServerOutput> {
  readonly deadline: number | undefined = undefined;
  /** Each member's origin. */
  readonly #members = new Map<PeerId, string>();

  get members(): number {
    return this.#members.size;
  }

  step(_now: number, input: SessionServerInput): readonly SessionServerOutput[] {
    if (input.type === 'peer-reset') return this.#onLeave(input.peer);
    if (input.type !== 'message' || input.message.type !== 'join' || kindOf(input.from) !== 'offline-cache') return [];
    return this.#onJoin(input.from, input.message.origin);
  }

  #onJoin(member: PeerId, origin: string): SessionServerOutput[] {
    if (!this.#members.has(member) && this.#members.size >= MAX_MEMBERS) {
      return [{ type: 'send', to: member, message: { type: 'full' } }];
    }
    this.#members.set(member, origin);
    return this.#announce(origin);
  }

  #onLeave(member: PeerId): SessionServerOutput[] {
    const origin = this.#members.get(member);
    this.#members.delete(member);
    return origin === undefined ? [] : this.#announce(origin);
  }

  #announce(origin: string): SessionServerOutput[] {
    const peers = [...this.#members.keys()].filter((member) => this.#members.get(member) === origin);
    const message = { type: 'roster', members: peers.map(nodeOf) } as const;
    return peers.map((to) => ({ type: 'send', to, message }));
  }
}
