import type { EventEmitter } from 'eventemitter3';
import type { Abortable, NodeId, NodeOptions, Service } from '../core/adapters.js';
import type { FileInfo, Store } from '../core/storage.js';
import type { NodeEvents } from '../runtime/node-events.js';
import type { CloseResult } from './machine/client/outputs.js';
import type { CloseOrdering } from './machine/server/settings.js';
import type { SiteLink } from './machine/server/tree.js';

export interface FileClientOptions extends NodeOptions {
  /** The id of this site's server. */
  server: NodeId;
  /** Where the client keeps content. Give each client its own. The default is in memory, and dies with the process. */
  store?: Store;
  /** Above this, files that other clients also have are evicted. The client's own writes never are. Default 256 MiB. */
  maxBytes?: number;
  /** How many clients, this one among them, save each write before it is committed, and go on keeping it. From 1, the default, to 8. */
  copies?: number;
}

export interface FileClientEvents extends NodeEvents {
  /** This site has learnt of a new version of some file. Versions that follow each other closely may be skipped. */
  change: (event: { path: string; version: string; removed: boolean }) => void;
  /**
   * A write that was committed has lost to one that did not know of it. `mine` is undefined for a removal. The write is
   * kept, and listed by `conflicts`, until `resolveConflict`.
   */
  superseded: (event: { path: string; version: string; by: string; mine: Uint8Array | undefined }) => void;
  /** A stored copy was damaged, and is no longer used. `path` is undefined if not even that could be read. */
  damaged: (event: { path: string | undefined }) => void;
  /** At `close`, no other client took these files. They may be unreachable until a client starts on this store. */
  stranded: (event: { paths: readonly string[] }) => void;
}

/** A file as it was when it was opened. Nobody else's close changes it. */
export interface OpenFile extends AsyncDisposable {
  /** The content that was opened, or that `write` was last given. Undefined if there was no such file. */
  readonly data: Uint8Array | undefined;
  /** Replaces the whole content, for now only in this object. */
  write(data: Uint8Array): void;
  /**
   * Publishes what was written. Disposing of the file without this throws it away. After a failure, it may be retried.
   */
  close(options?: Abortable): Promise<CloseResult>;
}

/** A write that was committed, and then lost to one that did not know of it. */
export interface FileConflict {
  readonly path: string;
  /** As in an offline cache's conflicts. */
  readonly reason: 'changed';
  /** That of the write that lost. */
  readonly version: string;
  /** Undefined for a removal. */
  readonly mine: Uint8Array | undefined;
  /** What is there now; undefined for no file. `data` is undefined if no client that has it can be reached. */
  readonly theirs: { readonly info: FileInfo; readonly data: Uint8Array | undefined } | undefined;
}

/** Reads and writes the files that all sites share. */
export interface FileClient extends Service, EventEmitter<FileClientEvents> {
  /** Gets the newest version that this site knows of, to read it or to change it. */
  open(path: string, options?: Abortable): Promise<OpenFile>;
  /** Undefined if there is no such file. */
  readFile(path: string, options?: Abortable): Promise<Uint8Array | undefined>;
  /** Creates or replaces a file, without fetching what it held. */
  writeFile(path: string, data: Uint8Array, options?: Abortable): Promise<CloseResult>;
  /** The outcome is `unchanged` if there is no such file. With `recursive`, every file below `path` goes too. */
  remove(path: string, options?: Abortable & { recursive?: boolean }): Promise<CloseResult>;
  /**
   * Moves a file, or a directory with all below it. A file at `to` is replaced. It is not atomic: each file is written
   * under its new name, and then removed from the old one unless someone has changed it there.
   */
  rename(from: string, to: string, options?: Abortable): Promise<CloseResult>;
  /** What `list` would show of one file or directory. Undefined if nothing is there. It fetches no content. */
  stat(path: string, options?: Abortable): Promise<FileInfo | undefined>;
  /** The writes that lost and that this client answers for: its own, and those of clients that left or were lost. */
  conflicts(options?: Abortable): Promise<readonly FileConflict[]>;
  /**
   * Ends a conflict with one side, or with merged content. If the file has several, it ends the oldest, or the one with
   * this `version`. Rejects with CONFLICT if the file has changed again since `conflicts` showed it.
   */
  resolveConflict(
    path: string,
    keep: 'mine' | 'theirs' | Uint8Array,
    options?: Abortable & { version?: string },
  ): Promise<void>;
  /** What is directly in a directory, sorted by path. A directory exists while there is a file below it. */
  list(path: string, options?: Abortable): Promise<readonly FileInfo[]>;
  /** The copies in this client's store, how many of them are never evicted, and their size. */
  stats(): { files: number; keptFiles: number; bytes: number };
  /** Hands off the files that depend on this client, and then stops. Close clients before their server. */
  close(): Promise<void>;
}

export interface SiteServerOptions extends NodeOptions {
  /**
   * Which site servers can reach each other, and how far apart they are. Give each the same list; [] if it is alone.
   */
  links: readonly SiteLink[];
  /** How writes of one file are put in order. It must be the same at each site. Default 'latest-close'. */
  ordering?: CloseOrdering;
  /** Keeps the catalog over a restart. Without it, the server relies on what its clients and neighbours know. */
  store?: Store;
  /** How long a removed file keeps its entry in the catalog, at least. Default: a day. */
  keepRemovedMs?: number;
}

export interface SiteServerEvents extends NodeEvents {
  /**
   * A neighbour's wall clock is over a minute ahead of this one, or behind it if `offsetMs` is negative. When two sites
   * write a file at once, the one whose clock is ahead wins.
   */
  'clock-skew': (event: { peer: NodeId; offsetMs: number }) => void;
  /** At the start, entries were damaged or gone from the store. They return with the clients that have the files. */
  damaged: (event: { entries: number }) => void;
}

/** A running site server. */
export interface SiteService extends Service, EventEmitter<SiteServerEvents> {
  /** The paths in the catalog, with those that were removed lately, and the clients that are connected. */
  stats(): { entries: number; clients: number };
}
