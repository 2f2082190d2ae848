import { Client, FTPError } from 'basic-ftp';
import { CoveyError, reasonOf } from '../../../core/errors.js';
import { onAbort } from '../../../runtime/timeout.js';
import { askServer } from '../../shared/deadline.js';
import type { ServerAddress } from '../remote/server-address.js';

const IDLE_MS = 10_000;
const MAX_WAITING = 4096;
const CLOSING = 421;
const NOT_LOGGED_IN = 530;

/** A logged-in control connection. */
export interface Connection {
  readonly client: Client;
  /** The server's own name for the origin's directory, with links resolved. */
  readonly root: string;
}

/** Lends out a bounded number of connections, since each does one thing at a time. Idle ones let the process end. */
export class Connections {
  readonly #address: ServerAddress;
  readonly #limit: number;
  readonly #idle = new Map<Connection, NodeJS.Timeout>();
  readonly #waiting = new Set<() => void>();
  #lent = 0;
  /**
   * How many connections may be lent. It falls below the limit when the server says that it is full, and is restored
   * when none is in use.
   */
  #allowed: number;

  constructor(address: ServerAddress, limit: number) {
    this.#address = address;
    this.#limit = limit;
    this.#allowed = limit;
  }

  /**
   * Runs `work` on a connection, which returns to the pool when `work` ends. To hold it longer, as a download does,
   * `work` calls `keep`, and later calls the function that `keep` returned.
   */
  async use<T>(
    signal: AbortSignal | undefined,
    work: (connection: Connection, keep: () => () => void) => Promise<T>,
  ): Promise<T> {
    await this.#acquireSlot(signal);
    const [reused] = this.#idle.keys();
    if (reused) this.#unpark(reused);
    const client = reused?.client ?? new Client(this.#address.timeoutMs);
    const stopListening = onAbort(signal, () => client.close());
    let connection = reused;
    let kept = false;
    let returned = false;
    const giveBack = (): void => {
      if (returned) return;
      returned = true;
      stopListening();
      // An open data socket means that a download was abandoned half-way, so the connection cannot be reused.
      if (client.ftp.dataSocket) client.close();
      if (connection && !client.closed) this.#park(connection);
      this.#releaseSlot();
    };
    try {
      signal?.throwIfAborted();
      connection ??= await this.#logIn(client);
      const result = await work(connection, () => {
        kept = true;
        return giveBack;
      });
      if (!kept) giveBack();
      return result;
    } catch (error) {
      if (!connection || !(error instanceof CoveyError)) client.close();
      const crowded = !connection && isFull(error) && this.#lent + this.#idle.size > 1;
      if (crowded) this.#allowed = Math.max(1, this.#lent - 1);
      giveBack();
      // The server may have closed a pooled connection without our noticing. Retrying is safe, since this origin only
      // reads.
      const stale = reused && !signal?.aborted && !(error instanceof CoveyError) && !/^Timeout/.test(reasonOf(error));
      if (stale || crowded) return this.use(signal, work);
      throw this.explain(error, signal);
    }
  }

  explain(error: unknown, signal: AbortSignal | undefined): unknown {
    if (signal?.aborted) return signal.reason;
    if (error instanceof CoveyError) return error;
    return new CoveyError('UNAVAILABLE', `${this.#address.base} failed (${reasonOf(error)}).`, { cause: error });
  }

  async #logIn(client: Client): Promise<Connection> {
    const { base, login, tls } = this.#address;
    await client
      .access({
        host: base.hostname.replace(/^\[(.+)\]$/, '$1'),
        port: Number(base.port || 21),
        ...login,
        secure: base.protocol === 'ftps:',
        secureOptions: { ...tls },
      })
      .catch((error: unknown) => {
        if (!(error instanceof FTPError) || error.code !== NOT_LOGGED_IN || isFull(error)) {
          throw error;
        }
        throw new CoveyError('FORBIDDEN', `${base} refused the login (${error.message}). Check user and password.`);
      });
    // As in curl, the URL's path starts at the login's directory, and at the server's root if it begins with %2F.
    const directory = decodeURIComponent(base.pathname.slice(1));
    if (directory !== '') await client.cd(directory);
    return { client, root: await workingDirectory(client) };
  }

  async #acquireSlot(signal: AbortSignal | undefined): Promise<void> {
    signal?.throwIfAborted();
    if (this.#lent < this.#allowed) {
      this.#lent++;
      return;
    }
    const { base, timeoutMs } = this.#address;
    const advice = `All ${this.#allowed} connections are busy: raise maxConnections if the server allows it.`;
    if (this.#waiting.size >= MAX_WAITING) throw new CoveyError('OVERLOADED', `too many calls to ${base}. ${advice}`);
    let wake = (): void => {};
    const slot = new Promise<void>((resolve) => {
      wake = resolve;
    });
    this.#waiting.add(wake);
    await askServer({ timeoutMs, server: base.href, advice, signal }, () => slot).catch((error: unknown) => {
      if (!this.#waiting.delete(wake)) this.#releaseSlot();
      throw error;
    });
  }

  #releaseSlot(): void {
    const [next] = this.#lent <= this.#allowed ? this.#waiting : [];
    if (next) this.#waiting.delete(next);
    else if (--this.#lent === 0) this.#allowed = this.#limit;
    next?.();
  }

  #park(connection: Connection): void {
    const retire = (): void => {
      this.#idle.delete(connection);
      connection.client.close();
    };
    this.#idle.set(connection, setTimeout(retire, IDLE_MS).unref());
    connection.client.ftp.socket.unref();
  }

  #unpark(connection: Connection): void {
    clearTimeout(this.#idle.get(connection));
    this.#idle.delete(connection);
    connection.client.ftp.socket.ref();
  }
}

/** Whether the server has too many connections. Some say so with 530, the code for a wrong password. */
function isFull(error: unknown): boolean {
  return error instanceof FTPError && (error.code === CLOSING || /too many|maximum/i.test(error.message));
}

/** Unlike `Client.pwd`, this undoes the doubling of quotes within a name. */
export async function workingDirectory(client: Client): Promise<string> {
  const { message } = await client.send('PWD');
  const quoted = /"((?:[^"]|"")+)"/.exec(message)?.[1];
  if (quoted === undefined) throw new Error(`PWD was answered with ${message}`);
  return quoted.replaceAll('""', '"').replace(/(.)\/$/, '$1');
}
