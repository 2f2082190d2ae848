import { createServer, isIPv4 } from 'node:net';
import { checkInteger, checkOptions, invalid } from '../../../core/arguments.js';
import type { Origin } from '../../../core/storage.js';
import { type Front, LISTEN_OPTIONS, type ListenOptions, listen } from '../listening.js';
import { type FrontOptions, SERVER_OPTIONS, serverSettings } from '../settings.js';
import { ClientSession } from './client-session.js';
import type { PortRange } from './passive-port.js';

export interface FtpFrontOptions extends FrontOptions, ListenOptions {
  /** The ports for data connections, both ends included, to suit a firewall. Default: any free port. */
  passivePorts?: readonly [first: number, last: number];
  /** The IPv4 address that PASV names, behind NAT. Default: the address that the client connected to. */
  passiveHost?: string;
}

/** Serves `origin`, read-only, over passive FTP, by default on loopback. */
export async function serveFtp(origin: Origin, options: FtpFrontOptions = {}): Promise<Front> {
  checkOptions('serveFtp', options, [...SERVER_OPTIONS, ...LISTEN_OPTIONS, 'passivePorts', 'passiveHost']);
  const { passiveHost, passivePorts } = options;
  const settings = {
    ...serverSettings(origin, options),
    passiveHost: passiveHost === undefined ? undefined : checkPassiveHost('passiveHost', passiveHost),
    passivePorts: passivePorts === undefined ? ([0, 0] as const) : checkPortRange('passivePorts', passivePorts),
  };
  const server = createServer({ noDelay: true }, (socket) => {
    new ClientSession(socket, settings).run().catch(() => socket.destroy());
  });
  return listen(server, 'ftp', options);
}

export function checkPassiveHost(name: string, value: unknown): string {
  if (typeof value === 'string' && isIPv4(value)) return value;
  throw invalid(name, 'an IPv4 address', value);
}

export function checkPortRange(name: string, value: unknown): PortRange {
  if (!Array.isArray(value) || value.length !== 2) throw invalid(name, 'two ports, such as [50000, 50100]', value);
  const first = checkInteger(`${name}[0]`, value[0], 1, 65_535);
  return [first, checkInteger(`${name}[1]`, value[1], first, 65_535)];
}
