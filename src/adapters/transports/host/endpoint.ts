import type { Server, Socket } from 'node:net';
import type { NodeId } from '../../../core/adapters.js';

/** How the members of one host fleet listen and dial: by Unix sockets, or on Windows by named pipes. */
export interface Endpoint {
  /** Whether other members can find this one. A socket's file may be deleted while the socket is open. */
  isPublished(): boolean;
  /** The paths that must outlast a cleaner of old files. */
  readonly paths: readonly string[];
  /** Opens a new socket under this member's id. */
  listen(): Promise<Server>;
  connect(to: NodeId): Socket;
  /** True only if it is certain that no member has a socket open, even one whose file has been deleted. */
  noSocketIsOpen(): boolean;
  /** Deletes the sockets of the dead. */
  sweep(): Promise<void>;
  close(): void;
}
