import { reasonOf, show } from '../../../core/errors.js';
import { answerOf } from '../../../core/origins.js';
import type { FileInfo } from '../../../core/storage.js';
import { LOOKAHEAD_PIECES, WINDOW_PIECES } from '../../limits.js';
import { DIGEST_BYTES, digestAt } from '../digests.js';
import { mountOf } from '../mounts.js';
import { admit, keep } from './admission.js';
import type { EdgeCopy, EdgeWantedBytes } from './content.js';
import { Download, type DownloadListener } from './download.js';
import type { EdgeParts } from './parts.js';

export type FetchPhase =
  /** Waits for a slot, or for its first source to describe the file. */
  | 'opening'
  /** Writes each piece to the store, and runs at the pace of its source. */
  | 'storing'
  /** Keeps nothing, and runs at the pace of its fastest reader. */
  | 'passing'
  /** Every piece has arrived, and the copy is being recorded as whole. */
  | 'committing'
  | 'stored'
  | 'passed'
  | 'failed'
  /** It was given up for lack of readers that move. Those that are left go elsewhere. */
  | 'abandoned';

/** A read, as the fetch that it draws on sees it. */
export interface FetchReader {
  readonly offset: number;
  /** `info` is undefined if the origin no longer has the file. */
  onDescribed(info: FileInfo | undefined): void;
  /** `error` is given if the fetch failed. */
  onFetchEnded(error: unknown): void;
}

/** What a fetch tells the table of all fetches. */
export interface FetchScheduler {
  /** The fetch now runs at a client's pace, and no other file may have to wait for that. */
  releaseSlot(fetch: Fetch): void;
  /** Whether the fetch is waiting for its readers. */
  setPaused(fetch: Fetch, paused: boolean): void;
  onEnded(fetch: Fetch, error: unknown): void;
}

/** One download and its readers. Each reads at its own pace: recent pieces from memory, and earlier ones from the store. */
export class Fetch implements DownloadListener {
  readonly id: number;
  readonly want: EdgeWantedBytes;
  readonly download: Download;
  readonly readers = new Set<FetchReader>();
  phase: FetchPhase = 'opening';
  /** A prefetch goes on without readers even before it has begun to store. */
  prefetching = false;
  /** Its path was purged after it began. It serves the readers that it has, and nothing of it is kept. */
  isDisowned = false;
  readonly #parts: EdgeParts;
  readonly #scheduler: FetchScheduler;
  /** The first piece that is still in the buffer. */
  #firstBuffered: number;
  #digests = new Uint8Array(0);
  /** Why a reader could not read back a piece that this fetch has stored. */
  #damage: unknown;

  constructor(parts: EdgeParts, scheduler: FetchScheduler, id: number, want: EdgeWantedBytes) {
    this.#parts = parts;
    this.#scheduler = scheduler;
    this.id = id;
    this.want = want;
    this.download = new Download(parts, id, want, this);
    this.#firstBuffered = this.#pieceAt(want.start);
  }

  get isOver(): boolean {
    const { phase } = this;
    return phase === 'stored' || phase === 'passed' || phase === 'failed' || phase === 'abandoned';
  }

  /** Whether a new reader could start at `offset`. */
  covers(offset: number): boolean {
    const { received } = this.download;
    if (this.phase !== 'passing') return offset <= received + LOOKAHEAD_PIECES * this.#parts.settings.pieceBytes;
    return this.#pieceAt(offset) >= this.#firstBuffered && this.#pieceAt(offset) <= this.#pieceAt(received);
  }

  /** Where the piece at `offset` is or will be: in the buffer, or with a digest in the store. Undefined if it is gone. */
  locate(offset: number): { digest?: Uint8Array } | undefined {
    const { phase } = this;
    const piece = this.#pieceAt(offset);
    if (phase === 'failed' || phase === 'abandoned') return undefined;
    if (phase !== 'stored' && piece >= this.#firstBuffered) return {};
    return phase === 'passing' || phase === 'passed' ? undefined : { digest: digestAt(this.#digests, piece) };
  }

  detach(reader: FetchReader): void {
    if (!this.readers.delete(reader) || this.readers.size > 0) return;
    if (this.phase === 'passed') this.#parts.step.emit({ type: 'free-buffer', fetch: this.id });
    else if (this.phase === 'passing' || (this.phase === 'opening' && !this.prefetching)) this.abandon();
  }

  /** Only for a fetch that stores nothing. */
  abandon(): void {
    this.#end('abandoned');
  }

  /** Asks for the next piece if it is wanted. Called whenever the download is ready or a reader has moved. */
  onReady(): void {
    const { download } = this;
    if (download.phase !== 'ready') return;
    if (this.phase === 'passing' && this.readers.size === 0) {
      this.abandon();
      return;
    }
    const paused = this.phase === 'passing' && !this.#isNextPieceAwaited();
    this.#scheduler.setPaused(this, paused);
    if (!paused) download.pull(this.phase === 'storing');
  }

  onDescribed(info: FileInfo): void {
    if (admit(this.#parts, this.id, info)) {
      this.phase = 'storing';
      this.#digests = new Uint8Array(Math.ceil(info.size / this.#parts.settings.pieceBytes) * DIGEST_BYTES);
    } else this.#pass();
    for (const reader of [...this.readers]) reader.onDescribed(info);
  }

  onPiece(piece: number, digest: Uint8Array | undefined): void {
    const { step } = this.#parts;
    if (this.phase === 'storing' && (this.#damage || !digest)) {
      this.#stopStoring(this.#damage ?? new Error('a piece came without its digest.'));
    }
    const store = this.phase === 'storing';
    if (store && digest) this.#digests.set(digest, piece * DIGEST_BYTES);
    step.emit({ type: 'accept-piece', fetch: this.id, piece, store });
    if (piece - WINDOW_PIECES < this.#firstBuffered) return;
    step.emit({ type: 'free-buffer', fetch: this.id, piece: this.#firstBuffered++ });
  }

  onComplete(): void {
    const { info, from } = this.download;
    const { answers, health, settings } = this.#parts;
    const { path, version } = this.want;
    const mount = mountOf(settings.mounts, path);
    if (mount && from === undefined) health.onSuccess(mount);
    if (mount && !info) answers.onFetched(mount, path, version, undefined);
    if (!info || this.phase !== 'storing') {
      this.#end('passed');
      return;
    }
    this.phase = 'committing';
    const copy = { id: this.id, origin: this.want.origin, info, digests: this.#digests };
    this.#parts.step.emit({ type: 'commit', fetch: this.id, copy });
  }

  onFailed(error: unknown): void {
    const { index, generations, health, settings } = this.#parts;
    const { path } = this.want;
    const mount = mountOf(settings.mounts, path);
    if (mount && answerOf(error) === 'CONFLICT') generations.onChange(mount, 'this-edge');
    else if (mount && !answerOf(error)) health.onFailure(mount, path, error);
    if (this.phase === 'storing') index.spoil(this.id, path);
    this.#end('failed', error);
  }

  onStored(copy: EdgeCopy): void {
    if (this.phase !== 'committing') return;
    if (this.#damage) {
      this.onWriteFailed(this.#damage);
      return;
    }
    const { path, size } = copy.info;
    if (this.isDisowned) this.#parts.index.release(this.id);
    else keep(this.#parts, copy);
    this.#parts.step.emit({ type: 'fetched', path, size, from: this.download.from });
    this.#end('stored');
  }

  /** When the store fails, the file still reaches its readers. */
  onWriteFailed(error: unknown): void {
    const { phase } = this;
    if (phase !== 'storing' && phase !== 'committing') return;
    this.#stopStoring(error);
    if (phase === 'committing') this.#end('passed');
    else if (this.readers.size === 0) this.abandon();
  }

  /**
   * A reader could not read a piece back from the store. While a write may be under way, the pieces are not erased yet:
   * the erasure could run first, and the piece that is written after it would never be removed.
   */
  onDamaged(error: unknown): void {
    if (this.phase === 'stored') this.#parts.index.spoil(this.id, this.want.path);
    else this.#damage = error;
  }

  #isNextPieceAwaited(): boolean {
    const next = this.#pieceAt(this.download.received);
    for (const { offset } of this.readers) if (this.#pieceAt(offset) >= next) return true;
    return false;
  }

  #stopStoring(error: unknown): void {
    const { step, index } = this.#parts;
    const { path } = this.want;
    step.emit({
      type: 'warning',
      message: `${show(path)} could not be stored, and is only passed on: ${reasonOf(error)}`,
    });
    index.spoil(this.id, path);
    this.#pass();
  }

  #pass(): void {
    this.phase = 'passing';
    this.#scheduler.releaseSlot(this);
  }

  #end(phase: FetchPhase, error?: unknown): void {
    if (this.isOver) return;
    const { step, selector } = this.#parts;
    this.phase = phase;
    this.download.stop();
    selector.end(this.id);
    step.emit({ type: 'end-fetch', fetch: this.id });
    // The end of a file that was only passed on is nowhere else, so it stays in the buffer until its last reader leaves.
    if (phase !== 'passed' || this.readers.size === 0) step.emit({ type: 'free-buffer', fetch: this.id });
    this.#scheduler.onEnded(this, error);
    for (const reader of [...this.readers]) {
      if (phase === 'passed' && !this.download.info) reader.onDescribed(undefined);
      else reader.onFetchEnded(error);
    }
  }

  #pieceAt(offset: number): number {
    return Math.floor(offset / this.#parts.settings.pieceBytes);
  }
}
