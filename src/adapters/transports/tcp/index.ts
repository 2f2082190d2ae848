import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import type { AddressInfo, Server } from 'node:net';
import type { Clock } from '../../../core/adapters.js';
import { checkInteger, checkMethods, checkOptions, checkText, invalid } from '../../../core/arguments.js';
import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import { outsideCalls } from '../../../runtime/call-context.js';
import { systemClock } from '../../../runtime/system-clock.js';
import type { ClosableTransport } from '../base.js';
import { checkId, checkSecret } from '../names.js';
import { formatAddress, isLoopback, isWildcard, parseAddress } from './address.js';
import type { Credentials } from './handshake.js';
import { plainSockets, tlsSockets } from './sockets.js';
import { DEFAULT_MAX_PEERS, SocketTransport } from './transport.js';

export interface TcpOptions {
  /** Where to listen. Default 127.0.0.1. Anything but loopback needs `secret` or `tls`. */
  host?: string;
  /** Default 0, which picks a free port. */
  port?: number;
  /** The "host:port" by which peers reach this node, and so its id. A wildcard `host` needs it. */
  advertise?: string;
  /** A long random text, the same on every node. It authenticates connections, but does not encrypt them. */
  secret?: string;
  /** Accepted beside `secret`, and tried on a peer that refuses `secret`. For changing the secret one node at a time. */
  secondSecret?: string;
  /** Options of `node:tls` for mutual TLS: `key` and `cert` (or `pfx`), and the `ca` that signs every node. */
  tls?: object;
  /** How many other nodes this one talks to at a time. Default 1,024. */
  maxPeers?: number;
  /** Times handshakes, heartbeats and redialling. Default: `systemClock`. */
  clock?: Clock;
}

const rotations = new WeakMap<ClosableTransport, (next: TcpOptions) => void>();

/**
 * Listens on a port, and dials each peer when there is first something to send to it.
 * Its id is its "host:port". Like any server, it keeps the process alive until it is closed.
 */
export async function tcpTransport(options: TcpOptions = {}): Promise<ClosableTransport> {
  checkOptions('tcpTransport', options, [
    'host',
    'port',
    'advertise',
    'secret',
    'secondSecret',
    'tls',
    'maxPeers',
    'clock',
  ]);
  const host = checkText('host', options.host ?? '127.0.0.1', 250).replace(/^\[(.+)\]$/, '$1');
  const port = checkInteger('port', options.port ?? 0, 0, 65_535);
  const maxPeers = checkInteger('maxPeers', options.maxPeers ?? DEFAULT_MAX_PEERS, 1);
  const clock = checkMethods('clock', options.clock ?? systemClock, ['setTimer']);
  let secrets = checkSecrets(options) ?? { secret: '' };
  const { advertise, tls } = options;
  if (advertise !== undefined && !parseAddress(checkId('advertise', advertise))) {
    throw invalid('advertise', 'the "host:port" or "[ipv6]:port" that peers dial', advertise);
  }
  const sockets = tls === undefined ? plainSockets() : tlsSockets(tls);

  // The name is resolved once, so that the address checked for loopback is the very one that is bound.
  const ip = await resolve(host);
  if (!isLoopback(ip) && secrets.secret === '' && tls === undefined) {
    const text = `${show(host)} is beyond loopback, where anyone could read and change the cache. Set secret or tls.`;
    throw new CoveyError('INVALID_ARGUMENT', text);
  }
  if (isWildcard(ip) && advertise === undefined) {
    const text = `peers cannot dial the wildcard host ${show(host)}. Set advertise to this node's "host:port".`;
    throw new CoveyError('INVALID_ARGUMENT', text);
  }
  // Sockets and timers call back in the async context in which they were made, which must not be the caller's.
  return outsideCalls(async () => {
    const bound = await bind(sockets.server, ip, port);
    const id = advertise ?? formatAddress({ host, port: bound });
    const transport = new SocketTransport({
      id,
      maxPeers,
      clock,
      background: false,
      credentials: () => ({ id, ...secrets }),
      connect(to) {
        const address = parseAddress(to);
        if (address) return sockets.connect(address);
        const text = `cannot dial ${show(to)}: the id of a TCP peer is "host:port", or "[ipv6]:port".`;
        return new CoveyError('INVALID_ARGUMENT', text);
      },
    });
    transport.acceptFrom(sockets.server);
    rotations.set(transport, (next) => {
      const nextSecrets = checkSecrets(next) ?? secrets;
      if (next.tls !== undefined) sockets.replaceTls(next.tls);
      secrets = nextSecrets;
      transport.reconnect();
    });
    return transport;
  });
}

/**
 * Replaces the secrets of an open `tcpTransport`, its TLS material, or both. `secret` replaces both secrets, so without
 * `secondSecret` it leaves only one. Every peer then authenticates again. If this throws, nothing has changed.
 */
export function rotateCredentials(
  transport: ClosableTransport,
  credentials: Pick<TcpOptions, 'secret' | 'secondSecret' | 'tls'>,
): void {
  const rotate = rotations.get(transport);
  if (!rotate) throw invalid('transport', 'one that tcpTransport() has opened', transport);
  checkOptions('rotateCredentials', credentials, ['secret', 'secondSecret', 'tls']);
  // An environment variable that is not set must not pass for a rotation.
  if (credentials.secret === undefined && credentials.tls === undefined) {
    throw new CoveyError('INVALID_ARGUMENT', 'rotateCredentials needs secret or tls.');
  }
  outsideCalls(() => rotate(credentials));
}

function checkSecrets({ secret, secondSecret }: TcpOptions): Omit<Credentials, 'id'> | undefined {
  if (secret === undefined && secondSecret === undefined) return undefined;
  return {
    secret: checkSecret('secret', secret),
    secondSecret: secondSecret === undefined ? undefined : checkSecret('secondSecret', secondSecret),
  };
}

async function resolve(host: string): Promise<string> {
  try {
    return (await lookup(host)).address;
  } catch (cause) {
    const text = `host ${show(host)} cannot be resolved (${reasonOf(cause)}). Give a name or an address, with no port.`;
    throw new CoveyError('INVALID_ARGUMENT', text, { cause });
  }
}

async function bind(server: Server, host: string, port: number): Promise<number> {
  try {
    // Without `exclusive`, the workers of a cluster would share one port, and so one id.
    await once(server.listen({ host, port, exclusive: true }), 'listening');
    return (server.address() as AddressInfo).port;
  } catch (cause) {
    const text = `cannot listen on ${formatAddress({ host, port })} (${reasonOf(cause)}). Choose another host or port.`;
    throw new CoveyError('UNAVAILABLE', text, { cause });
  }
}
