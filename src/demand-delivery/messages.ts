import { bool, float, list, oneOf, optional, record, recordOf, text, uint } from '../core/encoding/fields.js';
import type { NodeId } from '../core/peer.js';
import { type LeaseMessage, type MessageTable, messageCodec } from '../link/messages.js';
import type { MountStatus } from './machine/status.js';
import { pages, position, type TreePosition, type TreeUpdate, updateShape } from './machine/tree/updates.js';

/** What edges and directory servers send each other. The paper's names are in capitals. */
export type MirrorMessage =
  // Between an edge and a directory server.
  /** SELIST. The edge enters the server's roster. */
  | { readonly type: 'join' }
  /** XSELIST. The edges that have joined. `ready`: the server has a tree to give. */
  | { readonly type: 'roster'; readonly edges: readonly NodeId[]; readonly ready: boolean }
  /**
   * MLIST, or without a position ALIST. Asks for what comes after `position`. It also acknowledges the last update, so
   * only one update at a time is on its way to an edge.
   */
  | { readonly type: 'follow'; readonly position?: TreePosition }
  /** There is nothing newer. The next update will be sent unasked. */
  | { readonly type: 'current' }
  /** UPDATE */
  | ({ readonly type: 'update' } & TreeUpdate)
  /** Some pages of the whole tree. Unless it is the `last` part, the edge answers with `next-part`. */
  | {
      readonly type: 'tree-part';
      readonly position: TreePosition;
      readonly pages: readonly Uint8Array[];
      readonly last: boolean;
    }
  | { readonly type: 'next-part' }
  // Between an edge and an arbiter, which is a directory server or else an edge.
  /** Who reads this file from the origin? `failedTicket` is that of an earlier reply, whose edge did not deliver. */
  | {
      readonly type: 'claim';
      readonly id: number;
      readonly path: string;
      readonly version: string;
      readonly failedTicket?: number;
    }
  /** `edge` reads the origin. It may be the edge that asked. */
  | {
      readonly type: 'claim-reply';
      readonly id: number;
      readonly path: string;
      readonly edge: NodeId;
      readonly ticket: number;
    }
  // Between edges.
  /** HELLO. Measures the round trip. */
  | { readonly type: 'hello'; readonly id: number }
  /** `delayMs` is how long the hello waited for this reply. */
  | {
      readonly type: 'hello-reply';
      readonly id: number;
      readonly delayMs: number;
      readonly users: number;
      readonly load: number;
      readonly url?: string;
    }
  /** IHAVE. The sender holds these files. `checksum` is the SHA-256 of the pieces' digests, in hexadecimal. */
  | {
      readonly type: 'have';
      readonly files: readonly {
        readonly path: string;
        readonly size: number;
        readonly modifiedAt: number;
        readonly version: string;
        readonly checksum: string;
      }[];
    }
  /** The sender no longer holds the file. */
  | { readonly type: 'dropped'; readonly path: string }
  /** XRETR. Asks for whole pieces of a file. `file` or `refuse` answers it. */
  | {
      readonly type: 'fetch';
      readonly id: number;
      readonly path: string;
      readonly origin: string;
      readonly version: string;
      readonly start: number;
      readonly end?: number;
    }
  | { readonly type: 'refuse'; readonly id: number; readonly path: string }
  /** Heads the transfer that answers a `fetch`. */
  | { readonly type: 'file'; readonly id: number; readonly path: string }
  // A node of an earlier release skips these.
  /** How the walks of each mount fare. Sent on `join` and when that changes. It also shows that `recheck` is understood. */
  | { readonly type: 'health'; readonly mounts: readonly MountStatus[] }
  /** Asks the directory server to list a folder again, or to walk its mount: as soon as the rate allows, or now. */
  | {
      readonly type: 'recheck';
      readonly id: number;
      readonly path: string;
      readonly scope: 'folder' | 'mount' | 'mount-now';
    }
  /** Answers `recheck`, and follows every update that came of it. */
  | { readonly type: 'rechecked'; readonly id: number }
  /** Between edges: the origin of `path` was seen to change, or an operator wants what is at and below `path` renewed. */
  | { readonly type: 'changed'; readonly path: string; readonly cause: 'seen' | 'refresh' | 'purge' }
  /** Every protocol's encoding has these. DemandDelivery sends none, and ignores them. */
  | LeaseMessage;

export type Message<Type extends MirrorMessage['type']> = Extract<MirrorMessage, { type: Type }>;
export type Announcement = Message<'have'>['files'][number];

export const fileShape = { path: text, size: uint, modifiedAt: float, version: text } as const;

const mountStatus = recordOf<MountStatus>({
  path: text,
  state: oneOf('ok', 'walking', 'degraded', 'unreachable'),
  listings: bool,
  failures: uint,
  problem: optional(text),
  progress: optional(record({ listed: uint, waiting: uint })),
});

const table: MessageTable<Exclude<MirrorMessage, LeaseMessage>> = {
  join: {},
  roster: { edges: list(text), ready: bool },
  follow: { position: optional(position) },
  current: {},
  update: updateShape,
  'tree-part': { position, pages, last: bool },
  'next-part': {},
  claim: { id: uint, path: text, version: text, failedTicket: optional(uint) },
  'claim-reply': { id: uint, path: text, edge: text, ticket: uint },
  hello: { id: uint },
  'hello-reply': { id: uint, delayMs: float, users: uint, load: float, url: optional(text) },
  have: { files: list(recordOf<Announcement>({ ...fileShape, checksum: text })) },
  dropped: { path: text },
  fetch: { id: uint, path: text, origin: text, version: text, start: uint, end: optional(uint) },
  refuse: { id: uint, path: text },
  file: { id: uint, path: text },
  health: { mounts: list(mountStatus) },
  recheck: { id: uint, path: text, scope: oneOf('folder', 'mount', 'mount-now') },
  rechecked: { id: uint },
  changed: { path: text, cause: oneOf('seen', 'refresh', 'purge') },
};

export const codec = messageCodec<MirrorMessage>(table);
