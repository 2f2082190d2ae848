import type { NodeId } from '../../../core/adapters.js';
import { cancelStream } from '../../../core/bytes.js';
import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import { answerOf } from '../../../core/origins.js';
import type { FileInfo } from '../../../core/storage.js';
import type { EdgeFetchSource, EdgeWantedBytes } from '../../machine/edge/inputs.js';
import { Attempt } from '../attempt.js';
import { type Mount, pathAtOrigin } from '../mounts.js';
import type { ContentContext } from './content-context.js';
import { FileStreamReader } from './file-stream.js';

/** How often an origin that breaks off is asked for the rest. Each try must bring some bytes. */
const MAX_ORIGIN_RESUMES = 8;

interface Opened {
  readonly info: FileInfo;
  /** Whether it is a whole copy, so that each of its pieces is known to be of this version. */
  readonly proven: boolean;
  /** Gives the bytes from `#offset` on. */
  chunks(end: number): AsyncGenerator<Uint8Array>;
}

/** Draws one version of a file from as many sources, one after another, as it takes. The machine names each. */
export class Download {
  /** The edge that is sending. Undefined for the origin. */
  from: NodeId | undefined;
  readonly #context: ContentContext;
  readonly #fetch: number;
  readonly #mount: Mount;
  readonly #want: EdgeWantedBytes;
  readonly #controller = new AbortController();
  readonly #attempts = new Set<Attempt>();
  #info: FileInfo | undefined;
  #offset: number;
  #unproven = false;

  constructor(context: ContentContext, fetch: number, mount: Mount, want: EdgeWantedBytes) {
    this.#context = context;
    this.#fetch = fetch;
    this.#mount = mount;
    this.#want = want;
    this.#offset = want.start;
  }

  /** Yields the file's description, and then its bytes. Yields nothing if the origin no longer has the file. */
  async *run(): AsyncGenerator<FileInfo | Uint8Array> {
    const { clock, timeoutMs } = this.#context;
    let fault: 'broke-off' | 'wrong-bytes' | undefined;
    for (let resumes = 0; ; ) {
      const source = await this.#findSource(fault);
      // An edge that reads a silent origin must get the time to notice that first.
      const attempt = new Attempt(clock, source.from === 'edge' ? 2 * timeoutMs : timeoutMs, this.#attempts);
      if (this.#controller.signal.aborted) attempt.end(this.#controller.signal.reason);
      const before = this.#offset;
      try {
        yield* this.#draw(source, attempt);
        return;
      } catch (error) {
        this.#controller.signal.throwIfAborted();
        const resumable = this.#offset > before && !answerOf(error) && ++resumes <= MAX_ORIGIN_RESUMES;
        if (source.from === 'origin' && !resumable) throw this.#explain(error);
        fault = error instanceof CoveyError && error.code === 'CORRUPT' ? 'wrong-bytes' : 'broke-off';
        if (source.from === 'edge' && fault === 'wrong-bytes') {
          this.#context.warn(
            `The edge ${show(source.edge)} is avoided, for ${show(this.#want.path)}: ${reasonOf(error)}`,
          );
        }
      } finally {
        attempt.end();
      }
      await this.confirm(this.#attempts);
    }
  }

  /**
   * An origin whose file is overwritten in place may send new bytes under the old version, and notice only at the end.
   * Whoever uses the bytes so far without waiting for that end, or joins them to another source's, must ask it first.
   */
  async confirm(attempts: Set<Attempt>): Promise<void> {
    if (!this.#unproven) return;
    const { path } = this.#want;
    const attempt = new Attempt(this.#context.clock, this.#context.timeoutMs, attempts);
    try {
      const { signal } = attempt;
      const info = await attempt.step(() => this.#mount.origin.stat(pathAtOrigin(this.#mount, path), { signal }));
      if (info?.version !== this.#info?.version) throw changed(path);
    } catch (error) {
      throw this.#explain(error);
    } finally {
      attempt.end();
    }
  }

  stop(reason: unknown): void {
    this.#controller.abort(reason);
    for (const attempt of this.#attempts) attempt.end(reason);
  }

  /** Another edge is asked for whole pieces, since only those have digests. */
  #findSource(fault: 'broke-off' | 'wrong-bytes' | undefined): Promise<EdgeFetchSource> {
    const { driver, pieceBytes } = this.#context;
    const { end, version } = this.#want;
    const want = {
      ...this.#want,
      version: this.#info?.version ?? version,
      start: this.#offset - (this.#offset % pieceBytes),
      end: end === undefined ? undefined : Math.ceil(end / pieceBytes) * pieceBytes,
    };
    const { signal } = this.#controller;
    return driver.legacyCall({ signal }, (call) => ({ type: 'find-source', call, fetch: this.#fetch, want, fault }));
  }

  async *#draw(source: EdgeFetchSource, attempt: Attempt): AsyncGenerator<FileInfo | Uint8Array> {
    this.from = source.from === 'edge' ? source.edge : undefined;
    const opened = await (source.from === 'edge' ? this.#openEdge(source, attempt) : this.#openOrigin(attempt));
    if (this.#info && (opened?.info.version !== this.#info.version || opened.info.size !== this.#info.size)) {
      throw changed(this.#want.path);
    }
    if (!opened) return;
    if (!this.#info) {
      this.#info = opened.info;
      yield opened.info;
    }
    const end = Math.min(this.#want.end ?? opened.info.size, opened.info.size);
    for await (const chunk of opened.chunks(end)) {
      this.#offset += chunk.length;
      this.#unproven = !opened.proven && this.#offset < end;
      yield chunk;
    }
  }

  async #openEdge(source: Extract<EdgeFetchSource, { from: 'edge' }>, attempt: Attempt): Promise<Opened> {
    const { counters, pieceBytes } = this.#context;
    const body = this.#context.takeTransfer(source.edge, source.request);
    if (!body) throw new CoveyError('UNAVAILABLE', 'the transfer was over before it began.');
    endWith(attempt, body);
    counters.peerFetches++;
    const reader = new FileStreamReader(() => attempt.step(() => body.next()), pieceBytes);
    const info = await reader.offer(this.#want.path, source.checksum);
    const start = this.#offset;
    async function* chunks(end: number): AsyncGenerator<Uint8Array> {
      for (let offset = start - (start % pieceBytes); start < end && offset < end; ) {
        const bytes = await reader.bytesAt(offset);
        counters.peerBytes += bytes.length;
        yield bytes.subarray(Math.max(0, start - offset), end - offset);
        offset += bytes.length;
      }
    }
    return { info, proven: reader.isFromCopy, chunks };
  }

  async #openOrigin(attempt: Attempt): Promise<Opened | undefined> {
    const { counters } = this.#context;
    const { path, end } = this.#want;
    const start = this.#offset;
    const options = { signal: attempt.signal, ...(start > 0 ? { start } : {}), ...(end === undefined ? {} : { end }) };
    const file = await attempt.step(() =>
      this.#mount.origin.read(pathAtOrigin(this.#mount, path), options).then(
        (file) => file && { info: file.info, body: endWith(attempt, file.body[Symbol.asyncIterator]()) },
        (error) => (answerOf(error) === 'NOT_FOUND' ? undefined : Promise.reject(error)),
      ),
    );
    if (!file) return undefined;
    counters.originFetches++;
    const { size, modifiedAt, version } = file.info;
    if (!Number.isSafeInteger(size) || size < 0) throw new Error(`it gave the size as ${show(size)}.`);
    const next = (): Promise<IteratorResult<Uint8Array>> => attempt.step(() => file.body.next());
    async function* chunks(end: number): AsyncGenerator<Uint8Array> {
      let left = Math.max(0, end - start);
      let last: Uint8Array | undefined;
      for (let result = await next(); !result.done; result = await next()) {
        const chunk = result.value;
        counters.originBytes += chunk.length;
        left -= chunk.length;
        if (left < 0) throw new CoveyError('CONFLICT', `the origin sent more of ${show(path)} than it announced.`);
        // The last bytes wait for a clean end: an origin may only then notice that the file has changed.
        if (left > 0) yield chunk;
        else last ??= new Uint8Array(chunk);
      }
      if (left > 0) throw new Error(`it ended ${left} bytes early.`);
      if (last) yield last;
    }
    const info = { path, kind: 'file', size, modifiedAt: modifiedAt || 0, version: String(version) } as const;
    return { info, proven: false, chunks };
  }

  #explain(error: unknown): unknown {
    if (answerOf(error)) return error;
    const failed = `could not read ${show(this.#want.path)} from another edge or from ${show(this.#mount.origin.id)}`;
    return new CoveyError('UNAVAILABLE', `${failed}. Try again later. The origin: ${reasonOf(error)}`, {
      cause: error,
    });
  }
}

export function changed(path: string): CoveyError {
  return new CoveyError('CONFLICT', `${show(path)} changed at its origin while it was being read. Read it again.`);
}

function endWith(attempt: Attempt, body: AsyncIterator<Uint8Array>): AsyncIterator<Uint8Array> {
  if (attempt.signal.aborted) cancelStream(body);
  else attempt.signal.addEventListener('abort', () => cancelStream(body));
  return body;
}
