import { once } from 'node:events';
import { isIPv4, type Socket } from 'node:net';
import { CoveyError } from '../../../core/errors.js';
import { askServer } from '../../shared/deadline.js';
import { plainAddress } from '../access.js';
import { clientLeft, clientStalled, send } from '../sending.js';
import type { Reply } from './control-channel.js';
import { PassivePort, type PortRange } from './passive-port.js';

export interface DataSettings {
  readonly stallMs: number;
  readonly passivePorts: PortRange;
  readonly passiveHost: string | undefined;
}

/** One client's data connections. They are all passive: this server never connects to an address that it is told. */
export class DataChannel {
  readonly #control: Socket;
  readonly #settings: DataSettings;
  #passive: PassivePort | undefined;
  #onlyExtended = false;

  constructor(control: Socket, settings: DataSettings) {
    this.#control = control;
    this.#settings = settings;
  }

  get prepared(): boolean {
    return this.#passive !== undefined;
  }

  /** EPSV, whose argument is empty, the number of a network protocol or "ALL" (RFC 2428, sections 3 and 4). */
  async extendedPassive(argument: string): Promise<Reply> {
    if (/^ALL$/i.test(argument)) {
      this.#onlyExtended = true;
      return [200, 'Only EPSV is taken from now on.'];
    }
    const protocol = isIPv4(plainAddress(this.#control.localAddress ?? '')) ? '1' : '2';
    if (argument === '' || argument === protocol) return this.prepare('EPSV');
    if (/^\d+$/.test(argument)) return [522, `Network protocol not supported, use (${protocol})`];
    return [501, 'EPSV takes the number of a network protocol, or ALL.'];
  }

  async prepare(verb: 'PASV' | 'EPSV'): Promise<Reply> {
    if (verb === 'PASV' && this.#onlyExtended) return [501, 'After EPSV ALL, use EPSV.'];
    this.close();
    const host = this.#settings.passiveHost ?? plainAddress(this.#control.localAddress ?? '');
    if (verb === 'PASV' && !isIPv4(host)) return [425, 'Over IPv6, use EPSV.'];
    this.#passive = await PassivePort.open(this.#control, this.#settings.passivePorts);
    if (!this.#passive) return [425, 'No data port is free. Try again later.'];
    const { port } = this.#passive;
    if (verb === 'EPSV') return [229, `Entering Extended Passive Mode (|||${port}|)`];
    return [227, `Entering Passive Mode (${host.replaceAll('.', ',')},${port >> 8},${port & 255})`];
  }

  /** Aborts `transfer` if the client leaves or stalls. Call `close` afterwards, whatever the outcome. */
  async transmit(
    chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
    transfer: AbortController,
    sending?: (bytes: number) => void,
  ): Promise<void> {
    const { stallMs } = this.#settings;
    const { signal } = transfer;
    const passive = this.#passive;
    if (!passive) throw new CoveyError('CLOSED', 'there is no data connection.');
    const deadline = { timeoutMs: stallMs, server: 'the client', advice: 'Is the data port open to it?', signal };
    const socket = await askServer(deadline, (waiting) => passive.accepted(waiting));
    if (socket.destroyed) throw clientLeft();
    socket.once('close', () => transfer.abort(clientLeft()));
    socket.setTimeout(stallMs).on('timeout', () => socket.writableLength > 0 && transfer.abort(clientStalled(stallMs)));
    await send(chunks, { stream: socket, signal, sending });
    await once(socket.end(), 'finish', { signal });
  }

  close(): void {
    this.#passive?.close();
    this.#passive = undefined;
  }
}
