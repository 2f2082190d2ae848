import { randomUUID } from 'node:crypto';
import type { OutgoingHttpHeaders } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { CoveyError, show } from '../../../core/errors.js';
import { parentOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { unlessAborted } from '../../../runtime/timeout.js';
import { urlOf } from '../../shared/url-paths.js';
import type { HttpClient, Reply } from '../http/client.js';
import { fileInfo, type HttpFiles } from '../http/files.js';
import type { ServerAddress } from '../remote/server-address.js';
import { findResources } from './properties.js';

const RETRY_MS = 100;
/** Apache's tags turn strong one second after a change. */
const WEAK_FOR_MS = 3000;
/** How long a writer that died holds up the others. */
const LOCK_SECONDS = 20;
const LOCK_REQUEST = `<?xml version="1.0" encoding="utf-8"?>
<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>`;

interface Change {
  readonly path: string;
  readonly ifVersion: string | null;
  readonly signal: AbortSignal | undefined;
}

/**
 * Makes conditional changes. Apache checks `If-Match` before it receives the body, so two writers can both pass the
 * check and then both write. Each change therefore also holds a WebDAV lock, where the server supports them.
 */
export class WebdavWriter {
  readonly #address: ServerAddress;
  readonly #client: HttpClient;
  readonly #files: HttpFiles;

  constructor(address: ServerAddress, client: HttpClient, files: HttpFiles) {
    this.#address = address;
    this.#client = client;
    this.#files = files;
  }

  async write(change: Change, data: Uint8Array): Promise<FileInfo> {
    await this.#awaitVersion(change);
    if (change.ifVersion === null) await this.#makeDirectory(parentOf(change.path), change.signal);
    return this.#locked(change, async (conditions) => {
      const headers = { ...conditions, 'content-type': 'application/octet-stream', 'content-length': data.length };
      const reply = await this.#change('PUT', change, headers, data);
      if (!reply.headers.etag) return this.#readBack(change, data);
      return fileInfo(change.path, data.length, { 'last-modified': reply.headers.date, ...reply.headers });
    });
  }

  async remove(change: Change): Promise<void> {
    await this.#awaitVersion(change);
    await this.#locked(change, (conditions) => this.#change('DELETE', change, conditions));
  }

  /**
   * A DELETE takes a directory with all that it holds. So the directory is locked first, and found empty under that
   * lock. Otherwise a file that someone adds between the look and the DELETE would go with it.
   */
  async removeDirectory(path: string, signal: AbortSignal | undefined): Promise<void> {
    const url = urlOf(this.#address.base, path, 'directory');
    await this.#expectEmpty(path, signal);
    const headers = { 'if-match': '*', depth: 'infinity' };
    const token = (await this.#lock(url, { path, ifVersion: '*', signal }, headers)).headers['lock-token'];
    if (typeof token !== 'string') {
      throw new CoveyError('FORBIDDEN', `${url} cannot be locked, so it cannot be removed without risk to new files.`);
    }
    try {
      await this.#expectEmpty(path, signal);
      const reply = await this.#client.send({ method: 'DELETE', url, headers: holding(url, token), signal });
      reply.discard();
      if (reply.status !== 200 && reply.status !== 204) throw reply.refusal();
    } finally {
      await this.#tidy('UNLOCK', url, { 'lock-token': token });
    }
  }

  async #expectEmpty(path: string, signal: AbortSignal | undefined): Promise<void> {
    let leftOut = 0;
    const query = { path, depth: 1, signal, onLeftOut: () => leftOut++ } as const;
    const found = await findResources(this.#client, this.#address.base, query);
    if (path !== '/' && found.length === 1 && found[0]?.info.kind === 'directory' && leftOut === 0) return;
    throw new CoveyError('CONFLICT', `${show(path)} is not an empty directory below the root, so it was not removed.`);
  }

  /** Compares the version, and waits while its tag is weak: a weak tag fails every `If-Match`. */
  async #awaitVersion({ path, ifVersion, signal }: Change): Promise<void> {
    for (let waitedMs = 0; waitedMs < WEAK_FOR_MS; waitedMs += RETRY_MS) {
      const [found] = await findResources(this.#client, this.#address.base, { path, depth: 0, signal });
      if (found?.info.kind === 'directory') throw new CoveyError('CONFLICT', `${show(path)} is a directory.`);
      if ((found?.info.version ?? null) !== ifVersion) throw conflict(path, ifVersion);
      if (!found || (found.etag && !found.etag.startsWith('W/'))) return;
      if (!found.etag) break;
      await pause(signal);
    }
    const text = `${this.#address.base} gives ${show(path)} no strong ETag, so it cannot be changed safely.`;
    throw new CoveyError('UNAVAILABLE', `${text} Check the server's ETag settings, and that the file's time is past.`);
  }

  async #makeDirectory(path: string, signal: AbortSignal | undefined): Promise<void> {
    const find = () => findResources(this.#client, this.#address.base, { path, depth: 0, signal });
    const [found] = await find();
    if (found?.info.kind === 'directory') return;
    if (found) throw new CoveyError('CONFLICT', `${show(path)} is a file, so it cannot hold another.`);
    if (path === '/') throw new CoveyError('UNAVAILABLE', `there is no directory at ${this.#address.base}.`);
    await this.#makeDirectory(parentOf(path), signal);
    const reply = await this.#client.send({
      method: 'MKCOL',
      url: urlOf(this.#address.base, path, 'directory'),
      signal,
    });
    reply.discard();
    // Someone else may have made it just now.
    if (reply.status !== 201 && (await find())[0]?.info.kind !== 'directory') throw reply.refusal();
  }

  async #locked<T>(change: Change, act: (conditions: OutgoingHttpHeaders) => Promise<T>): Promise<T> {
    const { path, ifVersion } = change;
    const url = urlOf(this.#address.base, path);
    const condition = ifVersion === null ? { 'if-none-match': '*' } : { 'if-match': ifVersion };
    const reply = await this.#lock(url, change, condition);
    const token = reply.headers['lock-token'];
    if (typeof token !== 'string') return act(condition);
    const held = holding(url, token);
    // By RFC 4918, locking a name that does not exist creates an empty file. We must then replace that file or delete
    // it.
    const made = reply.status === 201;
    try {
      if (made && ifVersion !== null) throw conflict(path, ifVersion);
      return await act(made ? held : { ...held, ...condition });
    } catch (error) {
      if (made) await this.#tidy('DELETE', url, held);
      throw error;
    } finally {
      await this.#tidy('UNLOCK', url, { 'lock-token': token });
    }
  }

  /** The reply has no token if the server has no locks. */
  async #lock(url: URL, { path, ifVersion, signal }: Change, condition: OutgoingHttpHeaders): Promise<Reply> {
    const headers = { depth: 0, ...condition, timeout: `Second-${LOCK_SECONDS}`, 'content-type': 'application/xml' };
    for (let waitedMs = 0; waitedMs < this.#address.timeoutMs; waitedMs += RETRY_MS) {
      const reply = await this.#client.send({ method: 'LOCK', url, headers, body: LOCK_REQUEST, signal });
      reply.discard();
      if (reply.status === 412) throw conflict(path, ifVersion);
      if (reply.status >= 500 && reply.status !== 501) throw reply.refusal();
      if (reply.status !== 423) return reply;
      await pause(signal);
    }
    throw new CoveyError('UNAVAILABLE', `someone else keeps ${url} locked. Try again once they have closed it.`);
  }

  async #change(method: string, change: Change, headers: OutgoingHttpHeaders, body?: Uint8Array): Promise<Reply> {
    const { path, ifVersion, signal } = change;
    const reply = await this.#client.send({ method, url: urlOf(this.#address.base, path), headers, body, signal });
    reply.discard();
    if ([200, 201, 204].includes(reply.status)) return reply;
    throw [404, 409, 412].includes(reply.status) ? conflict(path, ifVersion) : reply.refusal();
  }

  /** Sends a clean-up request and ignores its failure, which does not undo the change. A lock expires by itself. */
  async #tidy(method: string, url: URL, headers: OutgoingHttpHeaders): Promise<void> {
    await this.#client.send({ method, url, headers }).then(
      (reply) => reply.discard(),
      () => {},
    );
  }

  /**
   * Learns the version of what was written, where the reply to PUT did not give it. The bytes are compared because a
   * version that belongs to someone's later edit would let the caller overwrite that edit unseen.
   */
  async #readBack({ path, signal }: Change, data: Uint8Array): Promise<FileInfo> {
    const replaced: FileInfo = { path, kind: 'file', size: data.length, modifiedAt: 0, version: randomUUID() };
    try {
      const file = await this.#files.read(path, { signal });
      let offset = 0;
      for await (const chunk of file?.body ?? []) {
        if (Buffer.compare(chunk, data.subarray(offset, offset + chunk.length)) !== 0) return replaced;
        offset += chunk.length;
      }
      return file && offset === data.length ? file.info : replaced;
    } catch (error) {
      // The write took effect, so an error here must not read as the server's refusal of it.
      if (error instanceof CoveyError && ['CONFLICT', 'FORBIDDEN'].includes(error.code)) return replaced;
      throw error;
    }
  }
}

/** Shows a lock's token. It is tied to its URL, or Apache would demand it of the parent directory too. */
function holding(url: URL, token: string): OutgoingHttpHeaders {
  return { if: `<${url}> (${token.startsWith('<') ? token : `<${token}>`})` };
}

function conflict(path: string, ifVersion: string | null): CoveyError {
  const state = ifVersion === null ? 'already exists' : `no longer has the version ${ifVersion}`;
  return new CoveyError('CONFLICT', `${show(path)} ${state}. Read it again.`);
}

function pause(signal: AbortSignal | undefined): Promise<void> {
  return unlessAborted(sleep(RETRY_MS), signal);
}
