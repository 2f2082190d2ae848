import { once } from 'node:events';
import type { AddressInfo, Server, Socket } from 'node:net';
import { checkInteger, checkText } from '../../core/arguments.js';
import { CoveyError, reasonOf } from '../../core/errors.js';
import { outsideCalls } from '../../runtime/call-context.js';
import { formatAddress } from '../transports/tcp/address.js';

export interface ListenOptions {
  /** Default 127.0.0.1. */
  host?: string;
  /** Default 0, which picks a free port. */
  port?: number;
  /** Clients beyond this are turned away. Default 1,024. */
  maxClients?: number;
}

export const LISTEN_OPTIONS = ['host', 'port', 'maxClients'] as const;

/** An HTTP or FTP server that is listening. Closing it leaves its origin open. */
export interface Front extends AsyncDisposable {
  /** Such as "http://127.0.0.1:8080/". */
  readonly url: string;
  readonly port: number;
  /** Stops listening and drops every client. A download that is cut short shows as failed, and can be resumed. */
  close(): Promise<void>;
}

export async function listen(server: Server, scheme: string, options: ListenOptions): Promise<Front> {
  const host = checkText('host', options.host ?? '127.0.0.1', 250).replace(/^\[(.+)\]$/, '$1');
  const asked = checkInteger('port', options.port ?? 0, 0, 65_535);
  server.maxConnections = checkInteger('maxClients', options.maxClients ?? 1024, 1);
  const sockets = new Set<Socket>();
  server.on('connection', (socket) => {
    sockets.add(socket);
    socket.once('close', () => sockets.delete(socket));
  });
  // Connections inherit the async context in which the server began to listen.
  outsideCalls(() => server.listen({ host, port: asked }));
  await once(server, 'listening').catch((cause: unknown) => {
    const text = `cannot listen on ${formatAddress({ host, port: asked })} (${reasonOf(cause)}).`;
    throw new CoveyError('UNAVAILABLE', `${text} Choose another host or port.`, { cause });
  });
  // A failed accept, as when descriptors run out, costs that client alone.
  server.on('error', () => {});

  const { port } = server.address() as AddressInfo;
  let closing: Promise<void> | undefined;
  const close = (): Promise<void> => {
    closing ??= new Promise((resolve) => {
      server.close(() => resolve());
      for (const socket of sockets) socket.destroy();
    });
    return closing;
  };
  return { url: `${scheme}://${formatAddress({ host, port })}/`, port, close, [Symbol.asyncDispose]: close };
}
