import type { EventEmitter } from 'eventemitter3';
import { sha256 } from '#sha256';
import type { Clock } from '../../../core/adapters.js';
import {
  checkFunction,
  checkInteger,
  checkMethods,
  checkOptions,
  checkText,
  invalid,
} from '../../../core/arguments.js';
import { equalBytes } from '../../../core/bytes.js';
import { CoveyError, reasonOf } from '../../../core/errors.js';
import { outsideCalls } from '../../../runtime/call-context.js';
import { systemClock } from '../../../runtime/system-clock.js';
import type { TransportEvents, TransportStats } from '../base.js';
import { fieldsOf } from '../fields.js';
import { checkSecret } from '../names.js';
import { MAX_MESSAGE_BYTES } from './protocol.js';
import { type Authorize, type RelayApplicant, type RelaySocket, Router } from './router.js';
import { type HttpServer, onlyAt } from './shared-server.js';

/** What Covey calls on a `WebSocketServer` of the `ws` package. */
export interface RelayServer {
  address(): unknown;
  close(): void;
  on(event: 'connection', listener: (socket: RelaySocket, request: Pick<RelayApplicant, 'headers'>) => void): unknown;
  on(event: 'listening' | 'error', listener: (error?: unknown) => void): unknown;
}

export interface WebSocketRelayOptions {
  /** The class of that name from the `ws` package. */
  WebSocketServer: new (
    options: object,
  ) => RelayServer;
  /** Admits any client that presents this token, under any id. Give either this or `authorize`. */
  token?: string;
  /** Decides whether a client may use the id that it asks for. Only `true` admits it. */
  authorize?: (applicant: RelayApplicant) => boolean | Promise<boolean>;
  /** Default 127.0.0.1. */
  host?: string;
  /** Default 0, which picks a free port. */
  port?: number;
  /** Your own HTTP or HTTPS server, in place of `host` and `port`. The relay leaves it open. */
  server?: object;
  /** The only path at which to accept clients. On your own `server`, the others are left to you. Default: any. */
  path?: string;
  /** Default 1,024. */
  maxClients?: number;
  /** Times heartbeats. Default: `systemClock`. */
  clock?: Clock;
}

export interface WebSocketRelay extends AsyncDisposable, EventEmitter<TransportEvents> {
  /** The TCP port. Undefined while your own `server` is not listening on one. */
  readonly port: number | undefined;
  /** Each frame in `framesReceived` is also counted in either `framesSent` or `framesDropped`. */
  stats(): TransportStats & { clients: number };
  close(): Promise<void>;
}

const OPTIONS = ['WebSocketServer', 'token', 'authorize', 'host', 'port', 'server', 'path', 'maxClients', 'clock'];

/** Passes frames between the clients of `webSocketTransport`. It keeps nothing, so it may restart at any time. */
export async function webSocketRelay(options: WebSocketRelayOptions): Promise<WebSocketRelay> {
  checkOptions('webSocketRelay', options, OPTIONS);
  const Server = checkFunction('WebSocketServer', options.WebSocketServer);
  const authorize = checkAdmission(options);
  const maxClients = checkInteger('maxClients', options.maxClients ?? 1024, 1);
  const clock = checkMethods('clock', options.clock ?? systemClock, ['setTimer']);
  const serverOptions = { ...checkPlace(options), maxPayload: MAX_MESSAGE_BYTES, clientTracking: false };
  // Sockets and timers call back in the async context in which they were made, which must not be the caller's.
  const server = outsideCalls(() => new Server(serverOptions));
  const relay = outsideCalls(() => new Relay(server, authorize, maxClients, clock));
  if (options.server) return relay;
  try {
    await new Promise((resolve, reject) => {
      server.on('listening', resolve);
      server.on('error', reject);
    });
    return relay;
  } catch (cause) {
    await relay.close();
    throw listenProblem(cause);
  }
}

class Relay extends Router implements WebSocketRelay {
  readonly #server: RelayServer;
  #closing: Promise<void> | undefined;

  constructor(server: RelayServer, authorize: Authorize, maxClients: number, clock: Clock) {
    super(authorize, maxClients, clock);
    this.#server = server;
    server.on('connection', (socket, request) => this.accept(socket, request.headers));
    server.on('error', (cause) => this.report(listenProblem(cause)));
  }

  get port(): number | undefined {
    const { port } = fieldsOf(this.#server.address());
    return typeof port === 'number' ? port : undefined;
  }

  close(): Promise<void> {
    if (!this.#closing) this.#server.close();
    this.#closing ??= this.hangUp();
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

function checkAdmission({ token, authorize }: WebSocketRelayOptions): Authorize {
  if ((token === undefined) === (authorize === undefined)) {
    const why = 'Even on loopback, any web page that is open on the machine could connect.';
    throw new CoveyError('INVALID_ARGUMENT', `webSocketRelay needs either token or authorize. ${why}`);
  }
  if (authorize !== undefined) return checkFunction('authorize', authorize);
  // Digests are compared, so the time that a comparison takes says nothing about the token.
  const digestOf = (text: string): Uint8Array => sha256().update(new TextEncoder().encode(text)).digest();
  const expected = digestOf(checkSecret('token', token));
  return (applicant) => equalBytes(digestOf(applicant.token ?? ''), expected);
}

function checkPlace({ server, host, port, path }: WebSocketRelayOptions): object {
  if (path !== undefined && !checkText('path', path, 1024).startsWith('/')) throw invalid('path', 'absolute', path);
  if (server === undefined) {
    return {
      host: checkText('host', host ?? '127.0.0.1', 255),
      port: checkInteger('port', port ?? 0, 0, 65_535),
      path,
    };
  }
  if (host !== undefined || port !== undefined) {
    throw new CoveyError('INVALID_ARGUMENT', 'webSocketRelay takes either server, or host and port.');
  }
  checkMethods('server', server, ['on', 'removeListener', 'address']);
  return { server: path === undefined ? server : onlyAt(path, server as HttpServer), path };
}

function listenProblem(cause: unknown): CoveyError {
  return new CoveyError('UNAVAILABLE', `the relay cannot listen (${reasonOf(cause)}). Check host and port.`, { cause });
}
