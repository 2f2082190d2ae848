import { createSocket, type RemoteInfo, type Socket as UdpSocket } from 'node:dgram';
import { once } from 'node:events';
import { type AddressInfo, createServer, isIP, type Server, type Socket } from 'node:net';
import type { NodeId, Service } from '../../../core/adapters.js';
import { checkFunction, checkInteger, checkMethods, checkOptions, invalid } from '../../../core/arguments.js';
import { CoveyError, reasonOf } from '../../../core/errors.js';
import { checkNodeId } from '../../../core/settings.js';
import { outsideCalls } from '../../../runtime/call-context.js';
import type { DnsRequest } from './protocol.js';
import { respond } from './responder.js';
import { answerStream } from './stream.js';

const MAX_PENDING = 4096;
const MAX_CONNECTIONS = 512;
const IDLE_MS = 30_000;
/** How many free TCP ports to try with `port: 0`, since the same number may be taken for UDP. */
const PORT_TRIES = 10;

export interface DnsFrontOptions {
  /** An active node with `dnsProtocol`. Closing this server leaves the node open. */
  node: { request(server: NodeId, request: DnsRequest): Promise<Uint8Array> };
  /** The id of the node that has the `dnsBack`. */
  server: NodeId;
  /** The IP address to listen on. Default 127.0.0.1. */
  host?: string;
  /** For both UDP and TCP. Default 0, which picks a free one. */
  port?: number;
  /** Is told why a client got SERVFAIL, and of trouble with a socket. */
  onError?: (error: unknown) => void;
}

export interface DnsFront extends Service {
  readonly host: string;
  readonly port: number;
}

/** Answers ordinary DNS clients through an active node. Resolves once it is listening. */
export async function dnsFront(options: DnsFrontOptions): Promise<DnsFront> {
  checkOptions('dnsFront', options, ['node', 'server', 'host', 'port', 'onError']);
  const { host = '127.0.0.1' } = options;
  if (typeof host !== 'string' || isIP(host) === 0) throw invalid('host', 'an IP address', host);
  const port = checkInteger('port', options.port ?? 0, 0, 65_535);
  const settings = {
    host,
    node: checkMethods('node', options.node, ['request']),
    server: checkNodeId('server', options.server),
    onError: checkFunction('onError', options.onError ?? (() => undefined)),
  };
  for (let tries = 1; ; tries++) {
    // Sockets call back in the async context in which they were made, which must not be the caller's.
    const server = outsideCalls(() => new DnsServer(settings));
    try {
      return await outsideCalls(() => server.listen(port));
    } catch (cause) {
      await server.close();
      if (port === 0 && tries < PORT_TRIES) continue;
      const reason = `could not listen for DNS on ${host} port ${port}: ${reasonOf(cause)}. Choose another address.`;
      throw new CoveyError('UNAVAILABLE', reason, { cause });
    }
  }
}

class DnsServer implements DnsFront {
  readonly host: string;
  port = 0;
  readonly #settings: Required<Omit<DnsFrontOptions, 'port'>>;
  readonly #udp: UdpSocket;
  readonly #tcp: Server;
  readonly #connections = new Set<Socket>();
  /**
   * The datagrams being answered. A client resends after a timeout, and that copy is dropped so that an update runs
   * once.
   */
  readonly #datagrams = new Set<string>();
  #pending = 0;
  #closing: Promise<void> | undefined;

  constructor(settings: Required<Omit<DnsFrontOptions, 'port'>>) {
    this.host = settings.host;
    this.#settings = settings;
    this.#udp = createSocket(isIP(this.host) === 6 ? 'udp6' : 'udp4', (message, sender) => {
      this.#onDatagram(message, sender).catch(this.#report);
    });
    this.#tcp = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => void this.#onConnection(socket));
    this.#tcp.maxConnections = MAX_CONNECTIONS;
  }

  async listen(port: number): Promise<this> {
    await once(this.#tcp.listen(port, this.host), 'listening');
    this.port = (this.#tcp.address() as AddressInfo).port;
    const bound = once(this.#udp, 'listening');
    this.#udp.bind(this.port, this.host);
    await bound;
    this.#tcp.on('error', this.#report);
    this.#udp.on('error', this.#report);
    return this;
  }

  close(): Promise<void> {
    this.#closing ??= this.#shutDown();
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #shutDown(): Promise<void> {
    for (const socket of this.#connections) socket.destroy();
    await Promise.all([
      new Promise((resolve) => this.#tcp.close(resolve)),
      new Promise<void>((resolve) => this.#udp.close(resolve)),
    ]);
  }

  async #onDatagram(message: Buffer, { address, port }: RemoteInfo): Promise<void> {
    const identity = `${address} ${port} ${message.toString('latin1')}`;
    if (this.#datagrams.has(identity)) return;
    this.#datagrams.add(identity);
    const response = await respond(message, 'udp', this.#ask).finally(() => this.#datagrams.delete(identity));
    if (response && !this.#closing) this.#udp.send(response, port, address);
  }

  async #onConnection(socket: Socket): Promise<void> {
    this.#connections.add(socket);
    socket.on('close', () => this.#connections.delete(socket));
    // A client that hangs up is not an error of the server's.
    socket.on('error', () => undefined);
    socket.setTimeout(IDLE_MS, () => socket.destroy());
    try {
      await answerStream(socket, (message) => respond(message, 'tcp', this.#ask));
      socket.destroySoon();
    } catch {
      socket.destroy();
    }
  }

  readonly #ask = async (request: DnsRequest): Promise<Uint8Array | undefined> => {
    const { node, server } = this.#settings;
    try {
      if (++this.#pending <= MAX_PENDING) return await outsideCalls(() => node.request(server, request));
      throw new CoveyError('OVERLOADED', `${MAX_PENDING} DNS requests are already waiting.`);
    } catch (error) {
      this.#report(error);
      return undefined;
    } finally {
      this.#pending--;
    }
  };

  readonly #report = (error: unknown): void => {
    try {
      outsideCalls(() => this.#settings.onError(error));
    } catch (thrown) {
      console.error(thrown);
    }
  };
}
