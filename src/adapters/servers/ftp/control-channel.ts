import type { Socket } from 'node:net';

const MAX_LINE_BYTES = 16 * 1024;
const MAX_WAITING_COMMANDS = 64;
/** Telnet's "interrupt" and "synch", which clients send before ABOR. None of these bytes starts a command. */
const TELNET_SIGNALS = /^[\xf0-\xff]+/;

export interface Command {
  /** In capitals. */
  readonly verb: string;
  readonly argument: string;
}

/** A reply's code, then its lines. */
export type Reply = readonly [code: number, ...lines: string[]];

/** Commands in and replies out, with limits on both. */
export class ControlChannel {
  readonly #socket: Socket;
  readonly #onAbort: () => void;
  readonly #waiting: Command[] = [];
  #partial = '';
  #wake: (() => void) | undefined;

  /** `onAbort` is called as soon as ABOR arrives, even while earlier commands are running or queued. */
  constructor(socket: Socket, onAbort: () => void) {
    this.#socket = socket;
    this.#onAbort = onAbort;
    socket.on('data', (bytes: Buffer) => this.#receive(bytes));
    for (const event of ['drain', 'end', 'close', 'error']) socket.on(event, () => this.#wake?.());
  }

  /** The next command, or undefined once the client has gone. It waits for earlier replies to drain (backpressure). */
  async next(): Promise<Command | undefined> {
    const socket = this.#socket;
    while (socket.writable) {
      const command = socket.writableNeedDrain ? undefined : this.#waiting.shift();
      if (this.#waiting.length < MAX_WAITING_COMMANDS) socket.resume();
      if (command) return command;
      if (socket.readableEnded && this.#waiting.length === 0) break;
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
    return undefined;
  }

  /**
   * Sends a reply. Line breaks are replaced and inner lines indented, so that a file name cannot forge another reply.
   */
  reply([code, ...lines]: Reply): void {
    const framed = lines.map((line, index) => {
      const lead = index === lines.length - 1 ? `${code} ` : index === 0 ? `${code}-` : ' ';
      return `${lead}${line.replace(/[\r\n\0]/g, '?')}\r\n`;
    });
    if (this.#socket.writable) this.#socket.write(framed.join(''));
  }

  end(reply?: Reply): void {
    if (reply) this.reply(reply);
    this.#socket.destroySoon();
    this.#wake?.();
  }

  #receive(bytes: Buffer): void {
    if (!this.#socket.writable) return;
    // Some clients send the last byte of "ABOR\r\n" as urgent data, which never shows in the stream.
    const lines = (this.#partial + bytes.toString('latin1')).replace(/ABOR\r$/, '$&\n').split('\n');
    if (lines.some((line) => line.length > MAX_LINE_BYTES)) {
      this.end([500, 'That line is too long.']);
      return;
    }
    this.#partial = lines.pop() ?? '';
    for (const raw of lines) {
      const line = Buffer.from(raw.replace(TELNET_SIGNALS, '').replace(/\r$/, ''), 'latin1').toString();
      const [, verb = '', argument = ''] = /^([^ ]*) ?(.*)$/s.exec(line) ?? [];
      if (verb.toUpperCase() === 'ABOR') this.#onAbort();
      if (line !== '') this.#waiting.push({ verb: verb.toUpperCase(), argument });
    }
    if (this.#waiting.length >= MAX_WAITING_COMMANDS) this.#socket.pause();
    this.#wake?.();
  }
}
