import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { type AddressInfo, createServer, type Server, type Socket } from 'node:net';
import { errnoOf } from '../../shared/file-system/errno.js';
import { plainAddress } from '../access.js';

export type PortRange = readonly [first: number, last: number];

/** A port that takes one data connection, and only from the client that asked for it. */
export class PassivePort {
  readonly #server: Server = createServer({ allowHalfOpen: true });
  #socket: Socket | undefined;

  /** Undefined if every port of the range is taken. */
  static async open(control: Socket, [first, last]: PortRange): Promise<PassivePort | undefined> {
    const count = last - first + 1;
    const offset = randomInt(count);
    const host = plainAddress(control.localAddress ?? '');
    // With no host, a server would listen on every interface.
    if (host === '') return undefined;
    const passive = new PassivePort(plainAddress(control.remoteAddress ?? ''));
    for (let tried = 0; tried < count; tried++) {
      const port = first + ((offset + tried) % count);
      try {
        await once(passive.#server.listen({ host, port, exclusive: true }), 'listening');
        return passive;
      } catch (error) {
        if (errnoOf(error) !== 'EADDRINUSE') break;
      }
    }
    return undefined;
  }

  private constructor(client: string) {
    this.#server.on('error', () => {});
    this.#server.on('connection', (socket) => {
      socket.on('error', () => {});
      if (this.#socket || plainAddress(socket.remoteAddress ?? '') !== client) return void socket.destroy();
      this.#socket = socket.resume();
      this.#server.close();
      this.#server.emit('accepted');
    });
  }

  /** The port's number. Read it before replying to the client, since listening stops when the client connects. */
  get port(): number {
    return (this.#server.address() as AddressInfo).port;
  }

  async accepted(signal: AbortSignal): Promise<Socket> {
    while (!this.#socket) await once(this.#server, 'accepted', { signal });
    return this.#socket;
  }

  /** An unfinished connection is reset, since a plain close is how FTP says that a file is whole. */
  close(): void {
    if (this.#server.listening) this.#server.close();
    if (this.#socket?.writable) this.#socket.resetAndDestroy();
    else this.#socket?.destroy();
  }
}
