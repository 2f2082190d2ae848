import type { Abortable } from '../../../core/adapters.js';
import { checkRange, clampRange } from '../../../core/blobs.js';
import { CoveyError, show } from '../../../core/errors.js';
import { CONTENT_HASH, isUnvalidated } from '../../../core/file-versions.js';
import { checkPath } from '../../../core/paths.js';
import type { ByteRange, FileInfo, Origin } from '../../../core/storage.js';
import { heldBody } from '../../shared/file-system/held-body.js';
import { confirmUnchanged, exactly, noBytes, sliced } from '../../shared/spans.js';
import { type Backends, type LookAgain, MAX_LOOKS } from './backends.js';
import type { HttpClient, Reply } from './client.js';
import { codingsOf, decoded } from './content-coding.js';
import { FileRequests, hasContent, isMissing } from './file-requests.js';
import { Spool } from './spool.js';

export { fileInfo, isMissing } from './file-requests.js';

/**
 * A body up to this size is not checked for a change during the download: a server reads it from its disk in one go.
 */
const UNCONFIRMED_BYTES = 32 * 1024;
const MAX_ATTEMPTS = 3;
const WHOLE = { start: 0, end: Number.POSITIVE_INFINITY };

type Opened = Awaited<ReturnType<Origin['read']>>;

/** `known` is what was known of the file before the call began. */
type Call = Abortable & { readonly known?: FileInfo | undefined };

interface FileOptions {
  readonly listings?: boolean;
  /** Without it, each ETag is a version of its own, as conditional writes need. */
  readonly backends?: Backends;
}

/** The files of a web server, by HEAD and GET. */
export class HttpFiles {
  readonly #requests: FileRequests;
  readonly #base: URL;
  readonly #backends: Backends | undefined;

  constructor(client: HttpClient, base: URL, { listings = true, backends }: FileOptions = {}) {
    this.#requests = new FileRequests(client, base, { listings, marksDecoded: backends !== undefined });
    this.#base = base;
    this.#backends = backends;
  }

  /** As `Origin.probe`. */
  async probe(path: string, call: Call): Promise<FileInfo | undefined> {
    const { known, signal } = call;
    const seen = await this.#requests.look(path, { known, signal });
    const backends = this.#backends;
    if (seen?.kind !== 'file' || !known || !backends) return seen;
    const again = this.#lookAgain(path, signal);
    if (await backends.isSameContent(known, seen, again)) return { ...seen, version: known.version };
    const isKept = backends.disagree && (await backends.isStillServed(known, seen, again));
    return isKept ? { ...seen, version: known.version, modifiedAt: known.modifiedAt } : seen;
  }

  async read(path: string, call: (Call & ByteRange) | undefined): Promise<Opened> {
    const range = checkRange(call);
    if (checkPath(path) === '/') return undefined;
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const opened = await (range.start === range.end
        ? this.#openEmpty(path, range, call ?? {})
        : this.#open(path, range, range, call ?? {}));
      if (opened !== 'changed') return opened;
    }
    throw new CoveyError('UNAVAILABLE', `${this.#base} contradicts itself about the size of ${show(path)}.`);
  }

  /** Asks the server for the range `asked`, and gives the part of it that is `range`. */
  async #open(
    path: string,
    range: Required<ByteRange>,
    asked: Required<ByteRange>,
    call: Call,
  ): Promise<Opened | 'changed'> {
    const { signal } = call;
    const bounded = Number.isFinite(asked.end);
    const isPart = asked.start > 0 || bounded;
    const headers = isPart ? { range: `bytes=${asked.start}-${bounded ? asked.end - 1 : ''}` } : {};
    const reply = await this.#requests.send(path, { method: 'GET', headers, signal, known: call.known });
    const isPastEnd = reply.status === 416 && isPart;
    if (isPastEnd || reply.addsSlash || isMissing(reply)) {
      reply.discard();
      return isPastEnd ? this.#openEmpty(path, range, call) : undefined;
    }
    if (!hasContent(reply)) throw reply.refusal();
    try {
      const first = firstByteOf(reply, asked, path);
      const seen = this.#requests.describe(path, reply);
      if (seen.provisional && reply.status === 206) {
        // A part can be neither decoded nor counted, and without a validator nothing ties it to the other parts.
        reply.discard();
        return isPart ? this.#open(path, range, WHOLE, call) : 'changed';
      }
      if (seen.provisional) return await this.#openSpooled(reply, seen, range, call);
      const info = await this.#underKnownVersion(seen, call);
      const { start, end } = clampRange(range, info.size);
      const take = range.end < info.size ? end - start : Number.POSITIVE_INFINITY;
      const chunks = sliced(reply.chunks(), start - first, take, signal);
      const checked = end - start > UNCONFIRMED_BYTES ? this.#confirmed(chunks, info, signal) : chunks;
      return { info, body: heldBody(exactly(checked, end - start, path), async () => reply.discard(), signal) };
    } catch (error) {
      reply.discard();
      throw error;
    }
  }

  async #openSpooled(reply: Reply, seen: FileInfo, range: Required<ByteRange>, call: Call): Promise<Opened> {
    const { signal } = call;
    const { provisional: _, ...described } = seen;
    const { path } = seen;
    const spool = await Spool.of(decoded(reply.chunks(), codingsOf(reply.headers), path), path, signal);
    try {
      const { size } = spool;
      await this.#checkWhole(reply, path, size, call);
      let info: FileInfo = { ...described, size, version: CONTENT_HASH + spool.sha256 };
      if (!isUnvalidated(seen.version)) {
        info = await this.#underKnownVersion({ ...described, size }, call);
        if (size > UNCONFIRMED_BYTES) await this.#confirm(info, signal);
      }
      const { start, end } = clampRange(range, size);
      return { info, body: heldBody(exactly(spool.read(start, end), end - start, path), () => spool.close(), signal) };
    } catch (error) {
      await spool.close();
      throw error;
    }
  }

  /**
   * A body that ends with its connection looks whole wherever it breaks off (RFC 9112, section 6.3), and a proxy may pass it
   * on in chunks. Where HEAD gives a length, that shows the loss. A coded body shows it by its own format.
   */
  async #checkWhole({ headers }: Reply, path: string, size: number, { known, signal }: Call): Promise<void> {
    const isSuspect = known ? known.size > size : headers['transfer-encoding'] === undefined;
    if (!isSuspect || headers['content-length'] !== undefined || codingsOf(headers).length > 0) return;
    const after = await this.#requests.look(path, { signal });
    if (!after || after.size <= size) return;
    throw new CoveyError('UNAVAILABLE', `${show(path)} ended after ${size} of ${after.size} bytes.`);
  }

  /** Opens an empty range by a look, since a Range header can ask neither for no bytes nor for bytes past the end. */
  async #openEmpty(path: string, range: Required<ByteRange>, call: Call): Promise<Opened | 'changed'> {
    const info = await this.probe(path, call);
    if (info?.kind !== 'file') return undefined;
    if (info.provisional) return this.#open(path, range, WHOLE, call);
    const { start, end } = clampRange(range, info.size);
    return start === end ? { info, body: noBytes() } : 'changed';
  }

  async #underKnownVersion(seen: FileInfo, { known, signal }: Call): Promise<FileInfo> {
    const isKnown = known && (await this.#backends?.isSameContent(known, seen, this.#lookAgain(seen.path, signal)));
    return isKnown ? { ...seen, version: known.version } : seen;
  }

  async *#confirmed(
    chunks: AsyncIterable<Uint8Array>,
    info: FileInfo,
    signal: AbortSignal | undefined,
  ): AsyncGenerator<Uint8Array> {
    yield* chunks;
    await this.#confirm(info, signal);
  }

  /** Throws CONFLICT unless the file that has just been downloaded is still there. */
  async #confirm(info: FileInfo, signal: AbortSignal | undefined): Promise<void> {
    const { path } = info;
    const look = (options: { newConnection?: boolean; skipHead?: boolean }): Promise<FileInfo | undefined> =>
      this.#requests.look(path, { signal, known: info, ...options });
    let after = await look({});
    // Some servers give HEAD other validators than GET, or none. So the last word is a GET's.
    if (after?.kind === 'file' && isUnvalidated(after.version)) after = await look({ skipHead: true });
    const again: LookAgain = (count) => look({ newConnection: true, skipHead: count === MAX_LOOKS });
    if (after && this.#backends) {
      if (await this.#backends.isSameContent(info, after, again)) return;
      if (await this.#backends.isStillServed(info, after, again)) return;
    }
    confirmUnchanged(info, after);
  }

  #lookAgain(path: string, signal: AbortSignal | undefined): LookAgain {
    return () => this.#requests.look(path, { signal, newConnection: true });
  }
}

/** Where in the file the reply starts. */
function firstByteOf(reply: Reply, asked: Required<ByteRange>, path: string): number {
  if (reply.status !== 206) return 0;
  const given = reply.headers['content-range'];
  const first = Number(/^bytes (\d{1,15})-\d+\/(?:\d{1,15}|\*)$/i.exec(given ?? '')?.[1]);
  if (first <= asked.start) return first;
  throw new CoveyError('UNAVAILABLE', `asked for ${show(path)} from byte ${asked.start}, but got ${show(given)}.`);
}
