import type { NodeId } from '../core/adapters.js';
import type { FileInfo } from '../core/storage.js';
import type { LeaseMessage } from '../link/messages.js';
import type { FileStamp, FileVersion } from './version.js';

/**
 * Why a client has a copy: it read the file, it keeps it for another client, or it wrote it. Only a reader's copy may be
 * evicted. A client with either of the others is a keeper of that version.
 */
export type FileCopyRole = 'reader' | 'backup' | 'author';

/**
 * What servers tell each other about a file. A receiver keeps the version, and the privilege, with the higher stamp.
 */
export interface FileFacts {
  readonly path: string;
  readonly version?: FileVersion | undefined;
  /** Under the `serial` ordering, the site that may publish versions of the file. */
  readonly privilege?: { readonly stamp: FileStamp; readonly holder: NodeId } | undefined;
  /** The stamps of versions that lost and whose conflicts have been resolved, each with the time of that. */
  readonly resolved?: readonly { readonly stamp: FileStamp; readonly time: number }[] | undefined;
  /** As of `stamp`, no client has the version `of`. Without `of`, a copy has turned up again. */
  readonly missing?: { readonly stamp: FileStamp; readonly of?: FileStamp | undefined } | undefined;
}

/**
 * How a client holds a version, from the strongest claim to keep it to the weakest. An `heir` took the author's place.
 * An `absent` client had a copy when it was last heard from.
 */
export type FileKeeperRank = 'author' | 'heir' | 'backup' | 'reader' | 'absent';

/** Best first. */
export const RANKS = ['author', 'heir', 'backup', 'reader', 'absent'] as const;

/** Who has one version of a file, as far as a census has got. */
export interface FileTally {
  readonly path: string;
  readonly stamp: FileStamp;
  /** How many keepers it should have, if any of them knows. */
  readonly copies?: number | undefined;
  /** `conflict`: the client keeps it as a write that lost. */
  readonly keepers: readonly { readonly client: NodeId; readonly rank: FileKeeperRank; readonly conflict: boolean }[];
}

/** A walk over the tree of servers, in search of a client that holds a file. It carries all of its own state. */
export interface FileSearch {
  readonly path: string;
  /** The id of the `fetch` or `probe` that began the search. */
  readonly id: number;
  /** The client that asked, and the id of its server. */
  readonly client: NodeId;
  readonly site: NodeId;
  /** The stamp of the oldest version that will do. */
  readonly atLeast: FileStamp;
  /** How many times the client has asked before. Each attempt prefers another holder. */
  readonly attempt: number;
  /** The client has the content, and wants only to hear that another client has it too. */
  readonly probe: boolean;
  /** The servers that the search has passed. */
  readonly visited: readonly NodeId[];
  /** The clients that are not to be asked again. */
  readonly tried: readonly NodeId[];
}

/** Every message of the protocol. An answer repeats the `id` of its request. A "close" is a write or a removal. */
export type FinalWriterMessage =
  | LeaseMessage

  // From a client to its server.
  /** Begins a session with the versions that the client knows of. `held`: it has that version's content. */
  | {
      readonly type: 'report';
      readonly files: readonly { readonly path: string; readonly version: FileVersion; readonly held: boolean }[];
    }
  /** Asks for a `changed` message about each new version of any file. */
  | { readonly type: 'watch' }
  /**
   * Asks for a file's newest version. `known` is the newest that the client has heard of, and `held` whether it has it.
   */
  | {
      readonly type: 'fetch';
      readonly path: string;
      readonly id: number;
      readonly attempt: number;
      readonly known?: FileVersion | undefined;
      readonly held: boolean;
    }
  /** Asks whether another client has the file, before a copy is dropped. Answered by `held` or `miss`. */
  | { readonly type: 'probe'; readonly path: string; readonly id: number; readonly atLeast: FileStamp }
  /** The content that the client fetched is still arriving. */
  | { readonly type: 'receiving'; readonly path: string }
  /** The client's fetch has ended without a stored copy. */
  | { readonly type: 'give-up'; readonly path: string }
  /** The client has stored this version, and can serve it. */
  | { readonly type: 'have'; readonly path: string; readonly version: FileVersion }
  /** The client no longer has the version with this stamp. */
  | { readonly type: 'lost'; readonly path: string; readonly stamp: FileStamp }
  /** Answers `invalidate`. */
  | { readonly type: 'invalidated'; readonly path: string; readonly id: number }
  /** Asks for a stamp for a new version, or without `size` for a removal. Answered by `stamped` or `closed`. */
  | {
      readonly type: 'close';
      readonly path: string;
      readonly id: number;
      readonly size?: number | undefined;
      readonly blind: boolean;
      readonly base?: FileVersion | undefined;
      /** Under any ordering, the close is refused if `base` is not the newest version. */
      readonly strict?: boolean | undefined;
    }
  /** The client will not publish the version that it was given a stamp for. */
  | { readonly type: 'abandon'; readonly path: string; readonly id: number }
  /** The stamped version is saved. `again`: it may have been published already, before a reset or by a backup. */
  | {
      readonly type: 'publish';
      readonly path: string;
      readonly id: number;
      readonly version: FileVersion;
      readonly again: boolean;
    }
  /** Asks what is in a directory, or `only` about one path in it. `all` includes missing files. Answered by `listing`. */
  | {
      readonly type: 'list';
      readonly path: string;
      readonly id: number;
      readonly only?: string | undefined;
      readonly all?: boolean | undefined;
    }
  /** Asks which clients could store a replica of the file's version `stamp`. Answered by `keepers`. */
  | {
      readonly type: 'find-keepers';
      readonly path: string;
      readonly id: number;
      readonly stamp?: FileStamp | undefined;
    }
  /** Says how the client now keeps these versions. Without a `rank`, it no longer does. */
  | {
      readonly type: 'keeping';
      /** The session has just begun. The client may have been away, and been replaced at any site. */
      readonly joining: boolean;
      readonly files: readonly {
        readonly path: string;
        readonly stamp: FileStamp;
        readonly rank?: FileKeeperRank | undefined;
        readonly copies?: number | undefined;
        readonly conflict: boolean;
      }[];
      /** The ids under which earlier clients ran on this client's store. What they had, it has now or has lost. */
      readonly formerIds?: readonly NodeId[] | undefined;
    }
  /** The conflict about this version has been resolved. Answered by `resolved`. */
  | { readonly type: 'resolve'; readonly path: string; readonly stamp: FileStamp }
  /** Tombstones that the client was told to forget, in case the server has since lost its own record of them. */
  | { readonly type: 'removals'; readonly files: readonly FileFacts[] }
  /** The client's copy of the file was damaged, or ends with the client. It may have been the last. */
  | { readonly type: 'copy-gone'; readonly path: string }

  // From a server to its client.
  /** The file's newest version. With an `id`, it answers a `fetch` for which no content has to move. */
  | {
      readonly type: 'current';
      readonly path: string;
      readonly id?: number | undefined;
      readonly version?: FileVersion | undefined;
    }
  /** Asks a holder to answer a search. One that cannot sends it back as a `search`. */
  | ({ readonly type: 'serve' } & FileSearch)
  /** The client's fetch is waiting for something that is under way, and should not time out. */
  | { readonly type: 'queued'; readonly path: string }
  /** The search found no holder. */
  | { readonly type: 'miss'; readonly path: string; readonly id: number }
  /** Older copies are outdated. `refetch`: this client is to get the new version for its site, ahead of any open. */
  | {
      readonly type: 'invalidate';
      readonly path: string;
      readonly id: number;
      readonly version: FileVersion;
      readonly refetch: boolean;
    }
  /** Tells a client that sent `watch` of a new version. */
  | { readonly type: 'changed'; readonly path: string; readonly version: FileVersion }
  /** The server has dropped the tombstone with this stamp, and the client may too. */
  | { readonly type: 'forget'; readonly path: string; readonly stamp: FileStamp }
  /** The version that the client is to save and then publish. `provisional`: the ordering is `serial`. */
  | {
      readonly type: 'stamped';
      readonly path: string;
      readonly id: number;
      readonly version: FileVersion;
      readonly provisional: boolean;
    }
  /** How a `close` or a `publish` ended, and the file's newest version. */
  | {
      readonly type: 'closed';
      readonly path: string;
      readonly id: number;
      readonly outcome: 'committed' | 'superseded' | 'unchanged' | 'no-privilege' | 'unknown' | 'full';
      readonly current?: FileVersion | undefined;
    }
  /** One page of a directory. */
  | { readonly type: 'listing'; readonly id: number; readonly last: boolean; readonly entries: readonly FileInfo[] }
  /** The clients to offer a replica to, best first. */
  | { readonly type: 'keepers'; readonly id: number; readonly clients: readonly NodeId[] }
  /** Nobody needs to keep this version that lost any longer. */
  | { readonly type: 'resolved'; readonly path: string; readonly stamp: FileStamp }
  /** These versions have too few or too many keepers, or none that answers for them. The keepers come best first, and `client` is the receiver. */
  | { readonly type: 'upkeep'; readonly client: NodeId; readonly files: readonly FileTally[] }

  // Between neighbouring servers.
  /** Takes a search to the next server. */
  | ({ readonly type: 'search' } & FileSearch)
  /** Begins a session. `layout` digests the ordering and the tree, on which both servers must agree. */
  | { readonly type: 'hello'; readonly layout: string; readonly takesCensus?: boolean | undefined }
  /** Walks the whole tree from `site` and back. Each server adds its own clients to the tallies. */
  | {
      readonly type: 'census';
      readonly site: NodeId;
      readonly visited: readonly NodeId[];
      readonly files: readonly FileTally[];
    }
  /** Spreads the tallies of a census that call for action. */
  | {
      readonly type: 'census-result';
      readonly files: readonly FileTally[];
      /** A link has come or gone, so every version must be counted again. */
      readonly again: boolean;
      /** As in `keeping`. The client may have come from any site. */
      readonly formerIds?: readonly NodeId[] | undefined;
    }
  /** One page of updates to the catalog. */
  | {
      readonly type: 'news';
      readonly files: readonly FileFacts[];
      /** Only on the last page of a batch. */
      readonly summary?:
        | {
            readonly wallTime: number;
            /** The sender has now passed on all that the sites on its side of the tree know. */
            readonly complete: boolean;
            /** A few of the clients on the sender's side of the tree. */
            readonly clients: readonly NodeId[];
            /** The sender's version vector, or nothing if it is unchanged. */
            readonly progress: readonly FileStamp[];
            /** The highest stamp of a version that was refused in favour of a lower one. Later stamps must be above it. */
            readonly refused?: FileStamp | undefined;
          }
        | undefined;
      /** Popular files, whose next version after `stamp` is to be pushed straight to `client`. */
      readonly orders: readonly { readonly path: string; readonly stamp: FileStamp; readonly client: NodeId }[];
      /** Files that are on their way because of such an order. */
      readonly pushed: readonly string[];
    }
  /**
   * Asks for a file's write privilege for `site`. With a `base`, it is wanted only while that version is the newest.
   */
  | { readonly type: 'want'; readonly path: string; readonly site: NodeId; readonly base?: FileStamp | undefined }

  // Between clients.
  /** Heads a transfer. It answers the fetch `id`, or with a `role` other than reader, follows the offer `id`. */
  | {
      readonly type: 'content';
      readonly path: string;
      readonly id: number;
      readonly version: FileVersion;
      readonly role: FileCopyRole;
      readonly provisional: boolean;
      /** As in the offer. */
      readonly supersededBy?: FileVersion | undefined;
    }
  /** Answers a probe: the sender has the file. */
  | { readonly type: 'held'; readonly path: string; readonly id: number }
  /** Asks the receiver to store a replica. */
  | {
      readonly type: 'offer';
      readonly path: string;
      readonly id: number;
      readonly version: FileVersion;
      readonly role: FileCopyRole;
      /** The version is a write that lost to this one, and is to be kept as a conflict. */
      readonly supersededBy?: FileVersion | undefined;
    }
  /** `wanted` asks for the content, after which a second answer says whether it was `kept`. */
  | {
      readonly type: 'offer-answer';
      readonly path: string;
      readonly id: number;
      readonly answer: 'kept' | 'wanted' | 'refused';
      /** Without this, the sender would delete a write that lost. */
      readonly keepsConflicts?: boolean | undefined;
    };

export type Message<Type extends FinalWriterMessage['type']> = Extract<FinalWriterMessage, { type: Type }>;

/** Stands in for the id of a fetch where content is pushed unasked. No client uses it. */
export const PUSH_ID = 0;
