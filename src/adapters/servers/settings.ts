import { checkFunction, checkInteger, checkMethods } from '../../core/arguments.js';
import type { Origin } from '../../core/storage.js';
import type { Edge } from '../../demand-delivery/api.js';
import { Access, type AccessOptions } from './access.js';

/** One request that a server has finished with. */
export interface ServedRequest {
  readonly address: string;
  /** Undefined where no login is needed. */
  readonly user: string | undefined;
  /** The HTTP method or the FTP command. */
  readonly method: string;
  /** The path as the client gave it, so escape it before you print it. */
  readonly path: string;
  /** The HTTP status or the last FTP reply code. */
  readonly status: number;
  /** The bytes of file content that were sent. */
  readonly bytes: number;
  /** Why it failed or was cut short. Clients are not told, since it may name the origin. */
  readonly error?: unknown;
}

export interface FrontOptions extends AccessOptions {
  /** How long a client may take no bytes before it is dropped. Default 60,000. */
  stallMs?: number;
  /** For an access log. */
  onRequest?: (request: ServedRequest) => void;
}

export const SERVER_OPTIONS = ['allow', 'users', 'stallMs', 'onRequest'] as const;

/** What a server serves. If it is an edge, clients can also ask for its ranking of edges and its status. */
type Served = Origin & Partial<Pick<Edge, 'edges' | 'status' | 'refresh' | 'purge'>>;

export interface ServerSettings {
  readonly origin: Served;
  readonly access: Access;
  readonly stallMs: number;
  record(request: ServedRequest): void;
  isStale(): boolean;
}

export function serverSettings(origin: Served, options: FrontOptions): ServerSettings {
  const onRequest = checkFunction('onRequest', options.onRequest ?? (() => {}));
  return {
    origin: checkMethods('origin', origin, ['list', 'stat', 'read']),
    access: new Access(options),
    stallMs: checkInteger('stallMs', options.stallMs ?? 60_000, 1, 86_400_000),
    record(request) {
      try {
        onRequest(request);
      } catch (error) {
        console.error(error);
      }
    },
    isStale: () => origin.status?.().stale === true,
  };
}
