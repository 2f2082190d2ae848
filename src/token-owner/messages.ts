import type { NodeId } from '../core/adapters.js';
import type { LeaseMessage } from '../link/messages.js';

/** A value on its way between two nodes of a cache. */
export interface TokenOwnerCopy {
  /** The encoded value. Absent for a cached "not found". */
  readonly value?: Uint8Array;
  /** The `valueVersion` of the node that stored it. */
  readonly version?: string;
  /** In the uptime of the node that receives the message. */
  readonly expiresAt: number;
  readonly tags?: readonly string[];
  /** How long ago, and how often, it was used. */
  readonly idleMs: number;
  readonly uses: number;
  /** Whether it has been forwarded since it was last used. */
  readonly forwarded: boolean;
  /** How long before it expires a refresh is due. Absent for 0. */
  readonly aheadMs?: number;
}

/** What a node of a cache tells its peers about itself, piggybacked on other messages. */
export interface TokenOwnerStatus {
  readonly uptimeMs: number;
  /** The share of its memory that is free, or -1 if it takes no entries from others. */
  readonly room: number;
  /** How long the entry that it would evict next has been idle, and how many times that idleness counts. */
  readonly idleMs: number;
  readonly weight: number;
}

/**
 * What one `TokenOwner` sends another. Later releases may add messages and optional fields.
 *
 * A holder's request carries an `id`, which the owner's answer repeats. An owner's callback to a holder carries an `ask`,
 * which the holder's answer repeats. Values always travel through the owner, so that each holder learns of a key from one
 * ordered stream, and no copy can arrive after the revocation that was meant for it.
 */
export type TokenOwnerMessage =
  | LeaseMessage
  | ({ readonly status?: TokenOwnerStatus } & ( // Between any two nodes.
      | { readonly type: 'status'; readonly fenceClock: number }
      /** The view that the sender has, and whether it is a member of that view. Without `protocol`, it speaks version 1. */
      | {
          readonly type: 'view';
          readonly view: string;
          readonly member: boolean;
          readonly fenceClock: number;
          readonly protocol?: number;
          /** The sender's group, if it has a change feed: the `version` of its copies. */
          readonly feed?: string;
        }
      /** The sender no longer uses, as holder or as owner, anything that it had before this view or this session. */
      | { readonly type: 'settled'; readonly view: string }

      // Reading: a request to the owner, and its answers.
      | {
          readonly type: 'read';
          readonly id: number;
          readonly key: string;
          readonly canLoad: boolean;
          readonly version?: string;
          /** Only a copy with all these tags will do. Sent once the reader has met one without them. */
          readonly tags?: readonly string[];
        }
      | {
          readonly type: 'read-granted';
          readonly id: number;
          readonly key: string;
          readonly master: boolean;
          readonly copy: TokenOwnerCopy;
        }
      /**
       * The right to load. `copy` is the expired value, for use if the load fails. `narrowly` says that a little more room
       * for last copies would have kept the key. `wantsCopy` asks for the loaded value, since other nodes will read it.
       */
      | {
          readonly type: 'load-granted';
          readonly id: number;
          readonly key: string;
          readonly uses: number;
          readonly copy?: TokenOwnerCopy;
          readonly narrowly?: boolean;
          readonly wantsCopy?: boolean;
        }
      /** Since version 2: the load that a `read` waited for has failed. `copy` has expired, but `staleIfErrorMs` allows it. */
      | {
          readonly type: 'fallback-granted';
          readonly id: number;
          readonly key: string;
          readonly master: boolean;
          readonly copy: TokenOwnerCopy;
        }
      /** The value that a `load-granted` asked for. The sender keeps its own copy and its token. */
      | { readonly type: 'loaded-copy'; readonly key: string; readonly copy: TokenOwnerCopy }
      /** No token. `stalled`: the key cannot be had for now, so the reader should go to the source and keep nothing. */
      | { readonly type: 'miss'; readonly id: number; readonly key: string; readonly stalled: boolean }
      /**
       * Since version 2: the answer to a `read` will be late. With `loading`, another node is loading the key, and this is
       * repeated for as long as that lasts. Without it, the owner may not act yet, so a reader with a loader should not wait.
       * For a `write-request` it comes once, and says that the application on another node has the token.
       */
      | { readonly type: 'delayed'; readonly id: number; readonly key: string; readonly loading: boolean }

      // Writing.
      /** `removes`: the sender has no copy and only wants the others gone, so it needs no token. */
      | {
          readonly type: 'write-request';
          readonly id: number;
          readonly key: string;
          readonly wantsCopy: boolean;
          readonly hasCopy: boolean;
          readonly removes?: boolean;
        }
      /** `removed` answers `removes`: every copy is gone, and no token is given. Without it, the sender has the token. */
      | {
          readonly type: 'write-granted';
          readonly id: number;
          readonly key: string;
          readonly fenceEpoch: number;
          readonly copy?: TokenOwnerCopy;
          readonly removed?: boolean;
        }

      // The owner's callbacks, and their answers.
      /** Asks a holder to send its value, and to keep only a read token. `takesMaster`: the owner will keep the master. */
      | { readonly type: 'fetch'; readonly ask: number; readonly key: string; readonly takesMaster?: boolean }
      /** Without `copy`, the holder has nothing any more. `loadFailed`: its load ended with nothing to keep. */
      | {
          readonly type: 'fetched';
          readonly ask: number;
          readonly key: string;
          readonly copy?: TokenOwnerCopy;
          readonly loadFailed?: boolean;
        }
      | { readonly type: 'revoke'; readonly ask: number; readonly key: string; readonly wantsCopy: boolean }
      | { readonly type: 'released'; readonly ask: number; readonly key: string; readonly copy?: TokenOwnerCopy }
      /** The holder is loading or writing. Its real answer follows when that ends. A long load or write-back repeats this with `stillLoading`. */
      | { readonly type: 'busy'; readonly ask: number; readonly key: string; readonly stillLoading?: boolean }
      /** Offers a node a copy that it did not ask for. */
      | {
          readonly type: 'forward';
          readonly ask: number;
          readonly key: string;
          readonly master: boolean;
          readonly copy: TokenOwnerCopy;
        }
      | { readonly type: 'forwarded'; readonly ask: number; readonly key: string; readonly kept: boolean }
      /** Tells a holder that its copy is now the master. */
      | { readonly type: 'promote'; readonly key: string; readonly uses: number }

      // Eviction.
      | { readonly type: 'dropped'; readonly keys: readonly string[]; readonly cause: 'evicted' | 'purged' | 'other' }
      /** A master comes back with its value. `handedOn`: not for want of room, so it should be kept somewhere. */
      | {
          readonly type: 'master-returned';
          readonly key: string;
          readonly copy: TokenOwnerCopy;
          readonly handedOn: boolean;
        }

      // `deleteByTag`, and without a tag `clear`: from the caller to every owner, and from each owner to its holders.
      | { readonly type: 'purge-request'; readonly id: number; readonly view: string; readonly tag?: string }
      | { readonly type: 'purge-done'; readonly id: number }
      | { readonly type: 'purge'; readonly ask: number; readonly tag?: string }
      | { readonly type: 'purged'; readonly ask: number }
      /** For the key's watchers: a purge took a copy or a load that cannot be reported as `dropped` yet. */
      | { readonly type: 'purged-in-use'; readonly key: string }

      // Copies whose key has a new owner. An empty `claim` ends the series, and `claimed` answers the whole of it.
      | {
          readonly type: 'claim';
          readonly view: string;
          readonly masters: readonly string[];
          readonly others: readonly string[];
          /** Keys whose write token the application is using. `others` then repeats them, for version 1. */
          readonly borrowed?: readonly string[];
        }
      | { readonly type: 'claimed'; readonly view: string; readonly accepted: boolean }

      // Between members with `engineGraceMs`, while the engine is out of reach. The answer repeats both fields.
      | { readonly type: 'vouch-request'; readonly view: string; readonly askedAt: number }
      /** The sender knows of no later view, and has not marked the receiver as silent. */
      | { readonly type: 'vouch'; readonly view: string; readonly askedAt: number }

      // Between nodes that have a change feed.
      /** Whether the sender reads its group's feed. While `resting`, it will not begin to. */
      | { readonly type: 'feed-role'; readonly role: 'idle' | 'reading' | 'resting' }
      /** Asks a reader to say when all that has been committed by now is invalidated. The answer repeats both fields. */
      | { readonly type: 'barrier'; readonly ticket: number; readonly askedAt: number }
      | { readonly type: 'barrier-passed'; readonly ticket: number; readonly askedAt: number }

      // Requests that need no token.
      | { readonly type: 'refresh-request'; readonly key: string }
      | { readonly type: 'refresh-answer'; readonly key: string; readonly granted: boolean }
      | { readonly type: 'watch'; readonly key: string; readonly watching: boolean }
      | { readonly type: 'changed'; readonly key: string }
      | { readonly type: 'locate'; readonly id: number; readonly key: string }
      /** The master comes first among `holders`. `exclusive`: the node that asked has the write token. */
      | {
          readonly type: 'located';
          readonly id: number;
          readonly key: string;
          readonly holders: readonly NodeId[];
          readonly exclusive: boolean;
        }
    ));

/** Which messages this release understands. A message that an earlier version lacks is not sent to a peer that speaks it. */
export const PROTOCOL_VERSION = 2;

export type Copy = TokenOwnerCopy;
export type Status = TokenOwnerStatus;
export type ProtocolMessage = Exclude<TokenOwnerMessage, LeaseMessage>;
export type Message<Type extends ProtocolMessage['type']> = Extract<ProtocolMessage, { type: Type }>;

/** The same copy with other times. It is written out, because a spread would give copies a second shape. */
export function revised(copy: Copy, expiresAt: number, idleMs: number, forwarded: boolean): Copy {
  const { value, version, tags, uses, aheadMs } = copy;
  return { value, version, expiresAt, tags, idleMs, uses, forwarded, aheadMs };
}
