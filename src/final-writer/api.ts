import type { EventEmitter } from 'eventemitter3';
import type { Abortable, NodeId, NodeOptions, Service } from '../core/adapters.js';
import type { FileInfo, Store } from '../core/storage.js';
import type { NodeEvents } from '../runtime/node-events.js';
import type { CloseResult } from './machine/client/inputs.js';
import type { OpenFile } from './node/client/open-file.js';

export interface FileClientOptions extends NodeOptions {
  /** The id of this site's server. */
  server: NodeId;
  /** Where this client, and no other, keeps content. The default is in memory, and dies with the process. */
  store?: Store;
  /** Above this, files that other clients also have are evicted. Its own writes never are. Default 256 MiB. */
  maxBytes?: number;
  /** How many clients, this one among them, save each write before it is committed. From 1, the default, to 8. */
  copies?: number;
}

export interface FileClientEvents extends NodeEvents {
  /** This site has learnt of a new version of some file. Versions that follow each other closely may be skipped. */
  change: (event: { path: string; version: string; removed: boolean }) => void;
  /** A write that was committed has lost to one that did not know of it. `mine` is undefined for a removal. */
  superseded: (event: { path: string; version: string; by: string; mine: Uint8Array | undefined }) => void;
  /** A stored copy was damaged, and has been dropped. `path` is undefined if not even that could be read. */
  damaged: (event: { path: string | undefined }) => void;
  /** At `close`, no other client took these files. They may be out of reach until a client starts on this store. */
  stranded: (event: { paths: readonly string[] }) => void;
}

/** Reads and writes the files that all sites share. */
export interface FileClient extends Service, EventEmitter<FileClientEvents> {
  /** Gets the newest version that this site knows of, to read it or to change it. */
  open(path: string, options?: Abortable): Promise<OpenFile>;
  /** Undefined if there is no such file. */
  readFile(path: string, options?: Abortable): Promise<Uint8Array | undefined>;
  /** Creates or replaces a file, without fetching what it held. */
  writeFile(path: string, data: Uint8Array, options?: Abortable): Promise<CloseResult>;
  /** The outcome is `unchanged` if there is no such file. */
  remove(path: string, options?: Abortable): Promise<CloseResult>;
  /** What is directly in a directory, sorted by path. A directory exists while there is a file below it. */
  list(path: string, options?: Abortable): Promise<readonly FileInfo[]>;
  /** The copies in this client's store, how many of them are never evicted, and their size. */
  stats(): { files: number; keptFiles: number; bytes: number };
  /** Hands on the files that depend on this client, and then stops. Close clients before their server. */
  close(): Promise<void>;
}
