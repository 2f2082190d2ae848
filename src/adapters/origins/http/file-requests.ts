import type { OutgoingHttpHeaders } from 'node:http';
import { CoveyError, show } from '../../../core/errors.js';
import { DECODED, isValidated, UNVALIDATED } from '../../../core/file-versions.js';
import { hidesParent, nameOf, parentOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { errnoOf } from '../../shared/file-system/errno.js';
import { urlOf } from '../../shared/url-paths.js';
import { directoryInfo } from '../remote/listing-memory.js';
import type { HttpClient, Reply } from './client.js';
import { codingsOf } from './content-coding.js';
import { freshnessAfter } from './freshness.js';
import {
  absentPathFor,
  cannotBePage,
  EXAMINED_BYTES,
  isLabelledHtml,
  isOtherPage,
  isRenamed,
  OWN_PAGE,
  startsAsPage,
} from './pages.js';

/** The server asks for fewer requests, so a HEAD that gets one of these is not followed by a GET. */
const BUSY = [429, 503];

interface Validators {
  etag?: string | undefined;
  'last-modified'?: string | undefined;
}

interface FileRequest {
  readonly method: 'GET' | 'HEAD';
  readonly headers?: OutgoingHttpHeaders;
  readonly signal: AbortSignal | undefined;
  readonly newConnection?: boolean;
  readonly known?: FileInfo | undefined;
}

interface Look {
  readonly signal: AbortSignal | undefined;
  /** Spares the body, where the look takes a GET and the file still has this version. */
  readonly known?: FileInfo | undefined;
  readonly newConnection?: boolean;
  readonly skipHead?: boolean;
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

export function hasContent({ status }: Reply): boolean {
  return status === 200 || status === 203 || status === 206;
}

/** Single requests for a web server's files, and what the headers of their replies say. */
export class FileRequests {
  readonly #client: HttpClient;
  readonly #base: URL;
  readonly #listings: boolean;
  readonly #marksDecoded: boolean;

  constructor(client: HttpClient, base: URL, { listings, marksDecoded }: { listings: boolean; marksDecoded: boolean }) {
    this.#marksDecoded = marksDecoded;
    this.#client = client;
    this.#base = base;
    this.#listings = listings;
  }

  /** Throws UNAVAILABLE where the server answers with some other page, or fails after a redirect to one. */
  async send(path: string, request: FileRequest): Promise<Reply> {
    if (!this.#listings && hidesParent(path)) {
      throw new CoveyError('FORBIDDEN', `a server might take ${show(path)} to lead out of ${this.#base}.`);
    }
    const reply = await this.#sendTo(urlOf(this.#base, path), path, request);
    const isAbsent = isMissing(reply) || reply.status === 403 || reply.addsSlash;
    if (this.#listings || !isAbsent || nameOf(path) !== OWN_PAGE) return reply;
    // A bucket has a folder's page only under this name, and an application has it only under the folder's.
    reply.discard();
    const page = await this.#sendTo(urlOf(this.#base, parentOf(path), 'directory'), path, request);
    if (!isMissing(page) && page.status !== 403) return page;
    page.discard();
    return reply;
  }

  /** Asks about a file by HEAD. Many servers refuse that, each with a status of its own, so one byte is asked for next. */
  async look(path: string, { signal, known, newConnection, skipHead }: Look): Promise<FileInfo | undefined> {
    const common = { signal, newConnection, known };
    let reply = skipHead ? undefined : await this.send(path, { ...common, method: 'HEAD' }).catch(ifDropped);
    if (!reply || !isLastWord(reply)) {
      reply?.discard();
      const isRefused = !reply || !hasContent(reply);
      const condition = isRefused && known && /^".*"$/.test(known.version) && { 'if-none-match': known.version };
      reply = await this.send(path, { ...common, method: 'GET', headers: { range: 'bytes=0-0', ...condition } });
    }
    if (reply.status === 416) {
      // The file is empty.
      reply.discard();
      reply = await this.send(path, { ...common, method: 'GET' });
    }
    const isUnchanged = reply.status === 304 && known !== undefined;
    if (!isUnchanged && !hasContent(reply) && !reply.addsSlash && !isMissing(reply)) throw reply.refusal();
    reply.discard();
    if (isUnchanged) return { ...known, ...(known.size === 0 && { provisional: true }), ...this.#freshness(reply) };
    if (hasContent(reply)) return this.describe(path, reply);
    return reply.addsSlash ? directoryInfo(path) : undefined;
  }

  /** The file as the headers describe it. It is `provisional` if they lack its size or a validator. */
  describe(path: string, reply: Reply): FileInfo {
    const size = sizeOf(reply);
    const info = { ...fileInfo(path, size ?? 0, reply.headers), ...this.#freshness(reply) };
    if (!reply.headers.etag && info.modifiedAt === 0) return { ...info, version: UNVALIDATED, provisional: true };
    if (this.#marksDecoded && codingsOf(reply.headers).length > 0) info.version += DECODED;
    return size === undefined ? { ...info, provisional: true } : info;
  }

  #freshness({ headers, hops }: Reply): Pick<FileInfo, 'freshness'> {
    const freshness = this.#listings ? undefined : freshnessAfter(hops, headers);
    return freshness ? { freshness } : {};
  }

  async #sendTo(url: URL, path: string, request: FileRequest): Promise<Reply> {
    const reply = await this.#client.send({ ...request, url });
    const knownVersion = request.known && isValidated(request.known.version) ? request.known.version : undefined;
    const isLost = request.method === 'GET' && isMissing(reply) && isRenamed(url, reply);
    if (isLost || (hasContent(reply) && isOtherPage(url, reply, knownVersion !== undefined)))
      throw reply.otherPage(url);
    if (!hasContent(reply) || !isLabelledHtml(reply) || this.describe(path, reply).version === knownVersion)
      return reply;
    // A notice that the server reads from its disk has validators like any file, and some servers label every file as
    // HTML. So it takes another request to tell the two apart.
    try {
      const isNotice = cannotBePage(url)
        ? await this.#startsAsNotice(url, reply, request)
        : await this.#isGivenForAnyName(url, path, reply, request);
      if (isNotice) throw reply.otherPage(url);
    } catch (error) {
      reply.discard();
      throw error;
    }
    return reply;
  }

  /** Whether the server answers the same request for a name that cannot exist with the same page. */
  async #isGivenForAnyName(url: URL, path: string, reply: Reply, request: FileRequest): Promise<boolean> {
    const absentPath = absentPathFor(path, request.known !== undefined);
    if (!absentPath) return false;
    const absentUrl = urlOf(this.#base, absentPath);
    const absent = await this.#client.send({ ...request, url: absentUrl });
    absent.discard();
    const page = this.describe(path, reply);
    if (hasContent(absent) && isLabelledHtml(absent) && !isRenamed(absentUrl, absent)) {
      return isSamePage(page, this.describe(path, absent));
    }
    if (request.method === 'HEAD' || page.provisional) return false;
    // The GET met a notice, the notice was taken down, and the absent name got its 404: the body would pass as the file.
    const again = await this.#client.send({ ...request, url });
    again.discard();
    return hasContent(again) ? (sizeOf(again) ?? page.size) !== page.size : isMissing(again);
  }

  /** Judges a doubtful reply by the first bytes of another, so that its own body stays unread. */
  async #startsAsNotice(url: URL, reply: Reply, { signal }: FileRequest): Promise<boolean> {
    // Part of a coded body cannot be decoded.
    const headers = codingsOf(reply.headers).length > 0 ? {} : { range: `bytes=0-${EXAMINED_BYTES - 1}` };
    const sample = await this.#client.send({ method: 'GET', url, headers, signal });
    // The notice may have been taken down between the two requests. The sample then says nothing of the first reply.
    const [size, sampleSize] = [sizeOf(reply), sizeOf(sample)];
    const isOther = size && sampleSize ? size !== sampleSize : reply.headers.etag !== sample.headers.etag;
    if (hasContent(sample) && isLabelledHtml(sample) && !isOther) return startsAsPage(sample);
    sample.discard();
    // 416 says that the file is empty.
    return sample.status !== 416 || Boolean(size);
  }
}

/** Servers behind one name may each have their own ETag, so the time counts too. Without validators, the size decides. */
function isSamePage(a: FileInfo, b: FileInfo): boolean {
  if (a.size !== b.size) return false;
  if (a.version === b.version) return isValidated(a.version) || a.size > 0;
  return a.size > 0 && a.modifiedAt > 0 && a.modifiedAt === b.modifiedAt;
}

/** Whether a reply to HEAD tells all that can be learnt without a download. */
function isLastWord(reply: Reply): boolean {
  if (!hasContent(reply)) return reply.addsSlash || BUSY.includes(reply.status);
  const size = sizeOf(reply);
  // Some frameworks give every HEAD the length of its own empty body.
  if (size !== undefined) return size > 0;
  return reply.headers['accept-ranges'] !== 'bytes' || codingsOf(reply.headers).length > 0;
}

/** A server that hangs up on HEAD, or answers it with a body, may still take a GET. */
function ifDropped(error: unknown): undefined {
  if (error instanceof CoveyError && /^(ECONNRESET|HPE_)/.test(errnoOf(error.cause) ?? '')) return undefined;
  throw error;
}

/** The size of the whole file. A length counts coded bytes, so with a content coding it tells nothing. */
function sizeOf({ status, headers }: Reply): number | undefined {
  if (codingsOf(headers).length > 0) return undefined;
  const size = status === 206 ? /\/(\d{1,15})$/.exec(headers['content-range'] ?? '')?.[1] : headers['content-length'];
  return size === undefined ? undefined : Number(size);
}
