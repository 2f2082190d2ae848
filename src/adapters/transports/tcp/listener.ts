import { randomUUID } from 'node:crypto';
import type { Server, Socket } from 'node:net';
import { Server as TlsServer } from 'node:tls';
import type { Cancel, NodeId } from '../../../core/adapters.js';
import { CoveyError } from '../../../core/errors.js';
import type { BaseTransport } from '../base.js';
import { formatAddress } from './address.js';
import { Connection, HANDSHAKE_WITHIN_MS } from './connection.js';
import { accepting, type Credentials } from './handshake.js';
import { noteCertificates, socketProblem, tlsProblem } from './socket-problem.js';
import { certificateFault } from './sockets.js';

const MAX_UNAUTHENTICATED = 256;

/** What a listener needs of its transport. */
export interface Acceptor extends BaseTransport {
  setTimer(delayMs: number, callback: () => void): Cancel;
  admit(connection: Connection, peer: NodeId): void;
}

/** Owns each inbound socket until its handshake ends, and then hands it to the transport. */
export class Listener {
  readonly #credentials: () => Credentials;
  readonly #transport: Acceptor;
  /** Sockets in their handshake, oldest first. */
  readonly #unauthenticated = new Map<SocketKey, { socket: Socket; cancel: Cancel }>();
  #server: Server | undefined;

  constructor(credentials: () => Credentials, transport: Acceptor) {
    this.#credentials = credentials;
    this.#transport = transport;
  }

  acceptFrom(server: Server): void {
    this.#server?.close();
    this.#server = server;
    server.on('error', (error) => this.#transport.report(socketProblem('a caller', error)));
    server.on('connection', (socket) => this.#track(socket));
    if (!(server instanceof TlsServer)) {
      server.on('connection', (socket) => this.#greet(socket));
      return;
    }
    server.on('secureConnection', (socket) => {
      const fault = certificateFault(socket);
      if (fault === undefined) return this.#greet(socket);
      noteCertificates(socket);
      const problem = tlsProblem(remoteOf(socket), new Error(fault), socket);
      // Node no longer handles this socket's errors, and what the caller has already sent may still raise one.
      socket.on('error', () => {}).destroy();
      this.#transport.reject(problem);
    });
    server.on('tlsClientError', (error, socket) => {
      this.#onFailed(socketProblem(remoteOf(socket), error));
      socket.destroy();
    });
  }

  close(): void {
    this.#server?.close();
    this.dropHandshakes();
  }

  dropHandshakes(): void {
    for (const key of this.#unauthenticated.keys()) this.#forget(key)?.destroy();
  }

  #track(socket: Socket): void {
    // At the limit the oldest handshake is dropped, not the newest, so that silent connections cannot lock peers out.
    const [oldest] = this.#unauthenticated.keys();
    if (oldest !== undefined && this.#unauthenticated.size >= MAX_UNAUTHENTICATED) {
      this.#expel(oldest, 'OVERLOADED', `was the oldest of ${MAX_UNAUTHENTICATED} unfinished handshakes`);
    }
    const key = keyOf(socket);
    this.#forget(key)?.destroy();
    const cancel = this.#transport.setTimer(HANDSHAKE_WITHIN_MS, () => {
      this.#expel(key, 'TIMEOUT', `did not complete a handshake within ${HANDSHAKE_WITHIN_MS} ms`);
    });
    this.#unauthenticated.set(key, { socket, cancel });
    socket.once('close', () => {
      if (this.#unauthenticated.get(key)?.socket === socket) this.#forget(key);
    });
  }

  #greet(socket: Socket): void {
    const key = keyOf(socket);
    const remote = remoteOf(socket);
    new Connection(socket, remote, accepting(this.#credentials(), remote, randomUUID()), {
      opened: (connection, peer) => {
        this.#forget(key);
        this.#transport.admit(connection, peer);
      },
      received: () => {},
      drained: () => {},
      closed: (_, problem) => this.#onFailed(problem),
    });
  }

  #onFailed(problem: CoveyError | undefined): void {
    // A caller that merely hangs up is usually a health check.
    if (problem && problem.code !== 'UNAVAILABLE') this.#transport.reject(problem);
  }

  #expel(key: SocketKey, code: 'OVERLOADED' | 'TIMEOUT', reason: string): void {
    const socket = this.#forget(key);
    if (!socket) return;
    const problem = new CoveyError(code, `${remoteOf(socket)} ${reason}, and was cut off.`);
    socket.destroy();
    this.#transport.reject(problem);
  }

  #forget(key: SocketKey): Socket | undefined {
    const entry = this.#unauthenticated.get(key);
    this.#unauthenticated.delete(key);
    entry?.cancel();
    return entry?.socket;
  }
}

function remoteOf(socket: Socket): string {
  const { remoteAddress: host, remotePort: port = 0 } = socket;
  return host === undefined ? 'a caller' : formatAddress({ host, port });
}

type SocketKey = string | Socket;

/** Both ends' addresses, since nothing else ties a TLS socket to the TCP socket beneath it. A Unix socket has none. */
function keyOf(socket: Socket): SocketKey {
  return socket.remoteAddress === undefined ? socket : `${remoteOf(socket)} ${socket.localAddress}`;
}
