import type { InvariantCheck } from '../../../core/assert.js';
import { equalBytes } from '../../../core/bytes.js';
import { CoveyError, hasCode, reasonOf, show } from '../../../core/errors.js';
import { DECODED } from '../../../core/file-versions.js';
import { answerOf } from '../../../core/origins.js';
import type { NodeId } from '../../../core/peer.js';
import type { FileInfo } from '../../../core/storage.js';
import { MAX_ORIGIN_RESUMES } from '../../limits.js';
import { checksumOf, DIGEST_BYTES, digestAt } from '../digests.js';
import { mountOf } from '../mounts.js';
import type { EdgeFetchSource, EdgeWantedBytes } from './content.js';
import type { EdgeParts } from './parts.js';
import type { SourceFault } from './source-selector.js';
import { changedError, originError } from './version-checks.js';

interface Connection {
  readonly source: EdgeFetchSource;
  /** How much had been received when this source was chosen. */
  readonly since: number;
  /** Given by an edge that sends a whole copy. Each piece must match its digest before anyone sees it. */
  readonly digests?: Uint8Array;
}

type State =
  /** `rechecking`: a source has failed, and the origin is asked whether its bytes may be joined to the next source's. */
  | { readonly phase: 'new' | 'searching' | 'rechecking' | 'over' }
  /** `ready`: the source is open, and no piece has been asked for. */
  | { readonly phase: 'opening' | 'ready'; readonly connection: Connection }
  | { readonly phase: 'receiving'; readonly connection: Connection; readonly until: number };

/** What a download tells the fetch that it belongs to. */
export interface DownloadListener {
  /** The first source has described the file. */
  onDescribed(info: FileInfo): void;
  /** A piece has arrived, and has passed whatever check applies to it. */
  onPiece(piece: number, digest: Uint8Array | undefined): void;
  /** The download waits for `pull`. */
  onReady(): void;
  /** Every byte has arrived, or the origin has no such file. */
  onComplete(): void;
  onFailed(error: unknown): void;
}

/** Draws one version of a file from as many sources, one after another, as it takes. It decides what to believe. */
export class Download {
  info: FileInfo | undefined;
  /** The offset up to which bytes have arrived. Readers may have seen part of the next piece too. */
  received: number;
  /** The offset up to which the bytes are known to be of the version in `info`. See `VersionChecks`. */
  verified: number;
  /** The edge that is sending, or that sent last. Undefined for the origin. */
  from: NodeId | undefined;
  readonly #parts: EdgeParts;
  readonly #fetch: number;
  readonly #want: EdgeWantedBytes;
  readonly #listener: DownloadListener;
  #state: State = { phase: 'new' };
  #resumes = 0;

  constructor(parts: EdgeParts, fetch: number, want: EdgeWantedBytes, listener: DownloadListener) {
    this.#parts = parts;
    this.#fetch = fetch;
    this.#want = want;
    this.#listener = listener;
    this.received = want.start;
    this.verified = want.start;
  }

  get phase(): State['phase'] {
    return this.#state.phase;
  }

  /** Where the download ends, once the file has been described. */
  get end(): number {
    const { start, end = Number.POSITIVE_INFINITY } = this.#want;
    return Math.max(start, Math.min(end, this.info?.size ?? 0));
  }

  begin(): void {
    this.#search(undefined);
  }

  /** Answers that come afterwards are ignored. */
  stop(): void {
    this.#state = { phase: 'over' };
  }

  /** Asks for the rest of the next piece. `hash`: the fetch needs its digest. */
  pull(hash: boolean): void {
    if (this.#state.phase !== 'ready') return;
    const { connection } = this.#state;
    const { step, settings } = this.#parts;
    const fetch = this.#fetch;
    const first = this.#pieceStart;
    const until = Math.min(first + settings.pieceBytes, this.end);
    this.#state = { phase: 'receiving', connection, until };
    if (connection.digests) {
      // A digest covers a whole piece, even where only part of the piece is wanted.
      const end = Math.min(first + settings.pieceBytes, this.info?.size ?? 0);
      step.emit({ type: 'receive-piece', fetch, start: first, end, hold: 'all', isLast: false, hash: true });
    } else {
      // An origin may notice only at the end that the file has changed. An edge that relays it waits for that end itself.
      const isLast = connection.source.from === 'origin' && until === this.end;
      step.emit({ type: 'receive-piece', fetch, start: this.received, end: until, hold: 'last-chunk', isLast, hash });
    }
  }

  onOpened(info: FileInfo | undefined, digests: Uint8Array | undefined): void {
    if (this.#state.phase !== 'opening') return;
    const { source, since } = this.#state.connection;
    const objection = this.#objectionTo(source, info, digests);
    if (objection) {
      this.onSourceFailed(objection, undefined);
      return;
    }
    if (!info) {
      this.#complete();
      return;
    }
    const connection = { source, since, digests: source.from === 'edge' ? digests : undefined };
    this.#state = { phase: 'ready', connection };
    if (!this.info) {
      this.info = info;
      this.#listener.onDescribed(info);
      if (this.phase === 'over') return;
    }
    // Even an empty body from the origin is read to its end, in case the origin has more to say.
    if (source.from === 'edge' && this.received === this.end) this.#complete();
    else this.#listener.onReady();
  }

  onPiece(digest: Uint8Array | undefined): void {
    if (this.#state.phase !== 'receiving') return;
    const { connection, until } = this.#state;
    const piece = this.#pieceStart / this.#parts.settings.pieceBytes;
    if (connection.digests && !(digest && equalBytes(digest, digestAt(connection.digests, piece)))) {
      this.onSourceFailed(wrongBytes('bytes that do not match their SHA-256'), undefined);
      return;
    }
    const isEmpty = until === this.received;
    this.received = until;
    if (connection.digests || until === this.end) this.verified = until;
    this.#state = { phase: 'ready', connection };
    if (!isEmpty) this.#listener.onPiece(piece, digest);
    if (until === this.end) this.#complete();
    else this.#listener.onReady();
  }

  /** A failed edge is replaced by the next source. The origin is the last resort, so it is resumed or the fetch fails. */
  onSourceFailed(error: unknown, offset: number | undefined): void {
    const state = this.#state;
    if (!('connection' in state)) return;
    const { source, since, digests } = state.connection;
    const { step } = this.#parts;
    if (state.phase === 'receiving' && !digests && offset !== undefined) {
      this.received = Math.max(this.received, Math.min(offset, state.until - 1));
    }
    step.emit({ type: 'close-source', fetch: this.#fetch });
    if (source.from === 'origin') {
      const resumable = this.received > since && !answerOf(error) && ++this.#resumes <= MAX_ORIGIN_RESUMES;
      if (!resumable) {
        this.#fail(originError(this.#want, error));
        return;
      }
    } else if (hasCode(error, 'CORRUPT')) {
      const message = `The edge ${show(source.edge)} is avoided, for ${show(this.#want.path)}: ${reasonOf(error)}`;
      step.emit({ type: 'warning', message });
      this.#resume('wrong-bytes');
      return;
    }
    this.#resume('broke-off');
  }

  checkInvariants(check: InvariantCheck): void {
    const state = this.#state;
    const { path, start } = this.#want;
    const inOrder = start <= this.verified && this.verified <= this.received && this.received <= this.end;
    check.that(inOrder, 'a download verifies only what it has received, and receives only what it wants', path);
    const isStreaming = (state.phase === 'ready' || state.phase === 'receiving') && !state.connection.digests;
    const mayLag = isStreaming || state.phase === 'rechecking' || state.phase === 'over';
    check.that(
      mayLag || this.verified === this.received,
      "unverified bytes are never joined to another source's",
      path,
    );
  }

  get #pieceStart(): number {
    return this.received - (this.received % this.#parts.settings.pieceBytes);
  }

  /** Why a source's description of the file cannot be accepted, if it cannot. */
  #objectionTo(source: EdgeFetchSource, info: FileInfo | undefined, digests: Uint8Array | undefined): unknown {
    const { path } = this.#want;
    if (source.from === 'edge') {
      if (info?.path !== path) return wrongBytes('another file');
      if (info.version + DECODED === this.#want.version) return new Error('it has the file in its content coding.');
      const pieces = Math.ceil(info.size / this.#parts.settings.pieceBytes);
      const isAnnounced = !digests || source.checksum === undefined || checksumOf(digests) === source.checksum;
      if (!isAnnounced) return wrongBytes('unannounced digests');
      if (digests && digests.length !== pieces * DIGEST_BYTES) return wrongBytes('the wrong number of digests');
    }
    if (info && !(Number.isSafeInteger(info.size) && info.size >= 0)) {
      return new Error(`it gave the size as ${show(info.size)}.`);
    }
    const differs = this.info && (info?.version !== this.info.version || info.size !== this.info.size);
    return differs ? changedError(path) : undefined;
  }

  #resume(fault: SourceFault): void {
    if (!this.info || this.verified === this.received) {
      this.#search(fault);
      return;
    }
    this.#state = { phase: 'rechecking' };
    this.#parts.versionChecks.check(this.#want, this.info, { fetch: this.#fetch }, (error) => {
      if (this.phase !== 'rechecking') return;
      if (error) return this.#fail(error);
      this.verified = this.received;
      this.#search(fault);
    });
  }

  /** Another edge is asked for whole pieces, since only those have digests. */
  #search(fault: SourceFault | undefined): void {
    const { selector, settings } = this.#parts;
    const { end, version } = this.#want;
    const want = {
      ...this.#want,
      version: this.info?.version ?? version,
      start: this.#pieceStart,
      end: end === undefined ? undefined : Math.ceil(end / settings.pieceBytes) * settings.pieceBytes,
    };
    this.#state = { phase: 'searching' };
    selector.find(this.#fetch, want, fault, { found: (source) => this.#open(source) });
  }

  #open(source: EdgeFetchSource): void {
    const { step, settings, answers } = this.#parts;
    const fetch = this.#fetch;
    const { timeoutMs } = settings;
    this.#state = { phase: 'opening', connection: { source, since: this.received } };
    this.from = source.from === 'edge' ? source.edge : undefined;
    if (source.from === 'origin') {
      const { path, end } = this.#want;
      const mount = mountOf(settings.mounts, path);
      const known = this.info ?? (mount && answers.believed(mount, path));
      step.emit({ type: 'open-source', fetch, source, start: this.received, end, timeoutMs, known });
    } else {
      // The other edge may be reading a silent origin, and must get the time to notice that first.
      step.emit({ type: 'open-source', fetch, source, start: this.#pieceStart, timeoutMs: 2 * timeoutMs });
    }
  }

  #complete(): void {
    this.stop();
    this.#parts.step.emit({ type: 'close-source', fetch: this.#fetch });
    this.#listener.onComplete();
  }

  #fail(error: unknown): void {
    this.stop();
    this.#listener.onFailed(error);
  }
}

export function wrongBytes(what: string): CoveyError {
  return new CoveyError('CORRUPT', `it sent ${what}.`);
}
