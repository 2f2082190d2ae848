import type { Abortable } from '../../../core/adapters.js';
import { checkRange, clampRange } from '../../../core/blobs.js';
import { CoveyError, show } from '../../../core/errors.js';
import { checkPath } from '../../../core/paths.js';
import type { ByteRange, FileInfo, Origin } from '../../../core/storage.js';
import { heldBody } from '../../shared/file-system/held-body.js';
import { confirmUnchanged, exactly, noBytes, sliced } from '../../shared/spans.js';
import { urlOf } from '../../shared/url-paths.js';
import { directoryInfo } from '../remote/listing-memory.js';
import type { HttpClient, Reply } from './client.js';

/**
 * A body up to this size is not checked for a change during the download: a server reads it from its disk in one go.
 */
const UNCONFIRMED_BYTES = 32 * 1024;
const MAX_ATTEMPTS = 3;

interface Validators {
  etag?: string | undefined;
  'last-modified'?: string | undefined;
}

/** The version is the ETag without its `W/` prefix, which Apache adds for a file's first second and then drops. */
export function fileInfo(path: string, size: number, validators: Validators): FileInfo {
  const modifiedAt = Date.parse(validators['last-modified'] ?? '') || 0;
  const tag = validators.etag?.replace(/^W\//, '').replace(/^"(.*)"$/, '$1');
  return { path, kind: 'file', size, modifiedAt, version: tag ? `"${tag}"` : `${modifiedAt}-${size}` };
}

export function isMissing({ status }: Reply): boolean {
  return status === 404 || status === 410;
}

/** The files of a web server, by HEAD and GET. */
export class HttpFiles {
  readonly #client: HttpClient;
  readonly #base: URL;

  constructor(client: HttpClient, base: URL) {
    this.#client = client;
    this.#base = base;
  }

  async stat(path: string, signal: AbortSignal | undefined): Promise<FileInfo | undefined> {
    const url = urlOf(this.#base, path);
    let reply = await this.#client.send({ method: 'HEAD', url, signal });
    if (reply.status === 405 || reply.status === 501 || (reply.status === 200 && lengthOf(reply) === undefined)) {
      reply.discard();
      reply = await this.#client.send({ method: 'GET', url, signal });
    }
    if (reply.status === 200) {
      const size = lengthOf(reply) ?? (await count(reply));
      reply.discard();
      return fileInfo(path, size, reply.headers);
    }
    if (!reply.addsSlash && !isMissing(reply)) throw reply.refusal();
    reply.discard();
    return reply.addsSlash ? directoryInfo(path) : undefined;
  }

  async read(path: string, call: (Abortable & ByteRange) | undefined): ReturnType<Origin['read']> {
    const range = checkRange(call);
    const signal = call?.signal;
    if (checkPath(path) === '/') return undefined;
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const opened = await this.#open(path, range, signal);
      if (opened !== 'changed') return opened;
    }
    throw new CoveyError('UNAVAILABLE', `${this.#base} contradicts itself about the size of ${show(path)}.`);
  }

  async #open(
    path: string,
    range: Required<ByteRange>,
    signal: AbortSignal | undefined,
  ): Promise<Awaited<ReturnType<Origin['read']>> | 'changed'> {
    if (range.start === range.end) return this.#openEmpty(path, range, signal);
    const bounded = Number.isFinite(range.end);
    const headers = range.start > 0 || bounded ? { range: `bytes=${range.start}-${bounded ? range.end - 1 : ''}` } : {};
    const reply = await this.#client.send({ method: 'GET', url: urlOf(this.#base, path), headers, signal });
    if (reply.status === 416 || reply.addsSlash || isMissing(reply)) {
      reply.discard();
      return reply.status === 416 ? this.#openEmpty(path, range, signal) : undefined;
    }
    if (reply.status !== 200 && reply.status !== 206) throw reply.refusal();
    try {
      const { first, total } = placeOf(reply, range, path);
      const size = total ?? (await this.stat(path, signal))?.size ?? 0;
      const info = fileInfo(path, size, reply.headers);
      const { start, end } = clampRange(range, size);
      const chunks = sliced(reply.chunks(), start - first, range.end < size ? end - start : Number.POSITIVE_INFINITY);
      const checked = end - start > UNCONFIRMED_BYTES ? this.#confirmed(chunks, info, signal) : chunks;
      return { info, body: heldBody(exactly(checked, end - start, path), async () => reply.discard(), signal) };
    } catch (error) {
      reply.discard();
      throw error;
    }
  }

  /**
   * Opens an empty range by `stat` alone, since a Range header can ask neither for no bytes nor for bytes past the end.
   */
  async #openEmpty(
    path: string,
    range: Required<ByteRange>,
    signal: AbortSignal | undefined,
  ): Promise<Awaited<ReturnType<Origin['read']>> | 'changed'> {
    const info = await this.stat(path, signal);
    if (info?.kind !== 'file') return undefined;
    const { start, end } = clampRange(range, info.size);
    return start === end ? { info, body: noBytes() } : 'changed';
  }

  async *#confirmed(
    chunks: AsyncIterable<Uint8Array>,
    info: FileInfo,
    signal: AbortSignal | undefined,
  ): AsyncGenerator<Uint8Array> {
    yield* chunks;
    confirmUnchanged(info, await this.stat(info.path, signal));
  }
}

/** Where in the file the reply starts, and the file's size if the reply gives it. */
function placeOf(reply: Reply, asked: Required<ByteRange>, path: string): { first: number; total: number | undefined } {
  if (reply.status === 200) return { first: 0, total: lengthOf(reply) };
  const given = reply.headers['content-range'];
  const [, first, total] = /^bytes (\d{1,15})-\d+\/(?:(\d{1,15})|\*)$/i.exec(given ?? '') ?? [];
  if (Number(first) <= asked.start) return { first: Number(first), total: total ? Number(total) : undefined };
  throw new CoveyError('UNAVAILABLE', `asked for ${show(path)} from byte ${asked.start}, but got ${show(given)}.`);
}

function lengthOf({ headers }: Reply): number | undefined {
  return headers['content-length'] === undefined ? undefined : Number(headers['content-length']);
}

async function count(reply: Reply): Promise<number> {
  let size = 0;
  for await (const chunk of reply.chunks()) size += chunk.length;
  return size;
}
