import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { connect, createServer, type Server, type Socket } from 'node:net';
import { join } from 'node:path';
import type { NodeId } from '../../../core/adapters.js';
import { CoveyError } from '../../../core/errors.js';
import { digestOf } from '../../shared/digest.js';
import { attempt, errnoOf } from '../../shared/file-system/errno.js';
import { isListening, MAX_SOCKET_PATH_BYTES } from '../../shared/file-system/socket-files.js';
import type { Endpoint } from './endpoint.js';

const SUFFIX = '.sock';
/** No socket's name is longer, whether it is the one that it was bound by or its member's id. */
const MAX_NAME_BYTES = 32;
const LISTEN_ATTEMPTS = 5;

/** The members that this process has not closed. They share one listener, since Node reports more than ten as a leak. */
const unclosed = new Set<UnixSockets>();

function closeAll(): void {
  for (const sockets of unclosed) sockets.close();
}

/** Each member listens on `<id>.sock` in the fleet's folder. */
export class UnixSockets implements Endpoint {
  readonly paths: readonly string[];
  readonly #folder: string;
  readonly #own: string;
  /** Begins the name that each socket of this fleet is bound by, which is the name that the kernel lists. */
  readonly #tag: string;
  readonly #fits: boolean;

  constructor(folder: string, id: NodeId) {
    this.#folder = folder;
    this.#own = join(folder, id + SUFFIX);
    this.paths = [this.#own];
    this.#tag = `${digestOf(folder)}-`;
    const spareBytes = MAX_SOCKET_PATH_BYTES - (Buffer.byteLength(folder) + 1 + MAX_NAME_BYTES);
    this.#fits = spareBytes >= 0;
    if (this.#fits || fs.existsSync('/proc/self/fd')) return;
    const text = `${JSON.stringify(folder)} is ${-spareBytes} bytes too long for a socket's address. Set a shorter folder.`;
    throw new CoveyError('TOO_LARGE', text);
  }

  isPublished(): boolean {
    return fs.existsSync(this.#own);
  }

  /** A socket gets its member's name only once it listens and is private, so no sweep can take it for a dead one. */
  async listen(): Promise<Server> {
    for (let attempts = 1; ; attempts++) {
      const name = this.#tag + randomBytes(4).toString('hex') + SUFFIX;
      const server = createServer();
      try {
        // Without `exclusive`, a cluster worker's socket would belong to the primary, and outlive the worker.
        await once(
          this.#withAddress(name, (path) => server.listen({ path, exclusive: true })),
          'listening',
        );
        fs.chmodSync(join(this.#folder, name), 0o600);
        fs.renameSync(join(this.#folder, name), this.#own);
        if (unclosed.size === 0) process.once('exit', closeAll);
        unclosed.add(this);
        return server;
      } catch (error) {
        server.close();
        // A sweep that came between this socket's bind and its listen has deleted the file.
        if (errnoOf(error) !== 'ENOENT' || attempts === LISTEN_ATTEMPTS) throw error;
      }
    }
  }

  connect(to: NodeId): Socket {
    return this.#withAddress(to + SUFFIX, (path) => connect(path)).once('error', (error) => {
      if (errnoOf(error) === 'ECONNREFUSED') this.#delete(join(this.#folder, to + SUFFIX));
    });
  }

  /** Linux lists the open sockets of this network namespace. Other systems give no such proof. */
  noSocketIsOpen(): boolean {
    try {
      return !fs.readFileSync('/proc/net/unix', 'latin1').includes(`/${this.#tag}`);
    } catch {
      return false;
    }
  }

  async sweep(): Promise<void> {
    for (const name of attempt(() => fs.readdirSync(this.#folder), 'ENOENT') ?? []) {
      const path = join(this.#folder, name);
      if (!name.endsWith(SUFFIX) || name.length > MAX_NAME_BYTES || path === this.#own) continue;
      if (!(await this.#withAddress(name, isListening))) this.#delete(path);
    }
  }

  close(): void {
    this.#delete(this.#own);
    unclosed.delete(this);
    if (unclosed.size === 0) process.off('exit', closeAll);
  }

  /**
   * An id is never used twice, so the file cannot be a successor's. If it is a live member's after all (macOS also refuses
   * a dial to a full backlog), that member listens anew. A file that cannot be deleted does no harm.
   */
  #delete(path: string): void {
    try {
      fs.unlinkSync(path);
    } catch {}
  }

  /**
   * Gives `use` an address for the socket `name`, which it must bind or dial before it returns. An address has about 100
   * bytes, so a folder with a long path is reached through a descriptor.
   */
  #withAddress<T>(name: string, use: (path: string) => T): T {
    if (this.#fits) return use(join(this.#folder, name));
    const descriptor = fs.openSync(this.#folder, 'r');
    try {
      return use(`/proc/self/fd/${descriptor}/${name}`);
    } finally {
      fs.closeSync(descriptor);
    }
  }
}
