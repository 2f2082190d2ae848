import { assertNever } from '../../../core/assert.js';
import type { Machine } from '../../../core/machine.js';
import { kindOf, nodeOf, type PeerId } from '../../../core/peer.js';
import { Step } from '../../../core/step.js';
import { MAX_MEMBERS } from '../../limits.js';
import type { SessionMessage } from '../../messages.js';
import type { SessionServerInput } from './inputs.js';
import { checkMembers } from './invariants.js';
import type { SessionServerOutput } from './outputs.js';

/**
 * Introduces the caches of each origin to one another. No path and no content passes through it, and it stores nothing:
 * after a restart the members join again. It has no settings.
 */
export class SessionServer implements Machine<SessionServerInput, SessionServerOutput> {
  readonly kind = 'session-server';
  readonly deadline: number | undefined = undefined;
  readonly #step = new Step<SessionMessage, never>();
  /** The id of each member's origin. */
  readonly #members = new Map<PeerId, string>();

  /** How many caches have joined, of all origins together. */
  get members(): number {
    return this.#members.size;
  }

  step(now: number, input: SessionServerInput): readonly SessionServerOutput[] {
    this.#step.begin(now);
    switch (input.type) {
      case 'message':
        this.#onMessage(input.from, input.message);
        break;
      case 'peer-reset':
        this.#onLeave(input.peer);
        break;
      case 'peer-up':
      case 'tick':
      case 'cancel':
        break;
      default:
        assertNever(input, 'input of SessionServer');
    }
    // The server takes no calls, so none of its outputs is the result of one.
    return this.#step.out as readonly SessionServerOutput[];
  }

  checkInvariants(_now: number): number {
    return checkMembers(this.#members);
  }

  #onMessage(from: PeerId, message: SessionMessage): void {
    switch (message.type) {
      case 'join':
        if (kindOf(from) === 'offline-cache') this.#onJoin(from, message.origin);
        break;
      // These are addressed to caches, or are not used by this protocol.
      case 'roster':
      case 'full':
      case 'hello':
      case 'ask':
      case 'offer':
      case 'lack':
      case 'fetch':
      case 'content':
      case 'lease-request':
      case 'lease-grant':
      case 'lease-release':
        break;
      default:
        assertNever(message, 'message of SessionServer');
    }
  }

  #onJoin(member: PeerId, origin: string): void {
    if (!this.#members.has(member) && this.#members.size >= MAX_MEMBERS) {
      this.#step.send(member, { type: 'full' });
      return;
    }
    this.#members.set(member, origin);
    this.#announce(origin);
  }

  #onLeave(member: PeerId): void {
    const origin = this.#members.get(member);
    this.#members.delete(member);
    if (origin !== undefined) this.#announce(origin);
  }

  /** Sends the roster of one origin to everyone on it. */
  #announce(origin: string): void {
    const peers = [...this.#members.keys()].filter((member) => this.#members.get(member) === origin);
    const message = { type: 'roster', members: peers.map(nodeOf) } as const;
    for (const peer of peers) this.#step.send(peer, message);
  }
}
