import type { Cancel } from '../../../core/adapters.js';
import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import type { FileInfo } from '../../../core/storage.js';
import { DIGEST_BYTES, digestOf } from '../../machine/digests.js';
import type { EdgeWantedBytes } from '../../machine/edge/inputs.js';
import type { Attempt } from '../attempt.js';
import type { Mount } from '../mounts.js';
import type { ContentContext } from './content-context.js';
import { Download } from './download.js';

/** The finished pieces that stay in memory. Without a stored copy, this is how far a reader may fall behind. */
const WINDOW_PIECES = 2;
/** A read that starts no further ahead than this waits for the whole file, in place of fetching its range. */
export const LOOKAHEAD_PIECES = 4;
const CHUNK_BYTES = 256 * 1024;
/** A fetch that is not stored lets go of its source after this many times `timeoutMs` without a reader moving. */
const IDLE_TIMEOUTS = 4;

/** How far a reader has come. It moves `offset` itself. */
export interface Cursor {
  offset: number;
  readonly end: number;
}

interface FillHost {
  /** Resolves when the fill may begin, to what gives up its turn. */
  takeTurn(): Promise<Cancel>;
  /** The fill waits for its readers until the result is called. */
  onPause(fill: Fill): Cancel;
}

type State =
  | { readonly phase: 'opening' | 'abandoned' }
  /** `storing` runs at the pace of its source. `passing` keeps nothing, and runs at the pace of its fastest reader. */
  | { readonly phase: 'storing' | 'passing' | 'stored' | 'passed' }
  | { readonly phase: 'failed'; readonly error: unknown };

const ABANDONED = new CoveyError('CLOSED', 'nobody is reading this file any more.');

/** One fetch and its readers. Each reads at its own pace: recent bytes from memory, and earlier ones from the store. */
export class Fill {
  readonly id: number;
  readonly want: EdgeWantedBytes;
  /** Never rejects. */
  readonly ended: Promise<void>;
  info: FileInfo | undefined;
  /** Whether it goes on without readers before it has begun to store. */
  prefetching = false;
  readonly #context: ContentContext;
  readonly #host: FillHost;
  readonly #download: Download;
  readonly #cursors = new Set<Cursor>();
  readonly #pieces = new Map<number, Uint8Array>();
  #state: State = { phase: 'opening' };
  #received: number;
  #digests = new Uint8Array(0);
  #damage: { error: unknown } | undefined;
  #endTurn: Cancel | undefined;
  #waitingReaders: (() => void)[] = [];
  #resume: (() => void) | undefined;

  constructor(context: ContentContext, host: FillHost, id: number, mount: Mount, want: EdgeWantedBytes) {
    this.#context = context;
    this.#host = host;
    this.id = id;
    this.want = want;
    this.#received = want.start;
    this.#download = new Download(context, id, mount, want);
    this.ended = this.#run();
  }

  /** Whether a new reader could start at `offset`. */
  covers(offset: number): boolean {
    const { phase } = this.#state;
    const { pieceBytes } = this.#context;
    if (phase === 'opening' || phase === 'storing') return offset <= this.#received + LOOKAHEAD_PIECES * pieceBytes;
    if (phase !== 'passing') return phase === 'stored';
    return offset === this.#received || (offset < this.#received && this.#pieces.has(Math.floor(offset / pieceBytes)));
  }

  attach(cursor: Cursor): void {
    this.#cursors.add(cursor);
    this.#resume?.();
  }

  detach(cursor: Cursor): void {
    if (!this.#cursors.delete(cursor) || this.#cursors.size > 0) return;
    if (this.#state.phase === 'passing' || (this.#state.phase === 'opening' && !this.prefetching)) this.abandon();
  }

  /** Undefined if the origin no longer has the file. */
  async described(): Promise<FileInfo | undefined> {
    while (this.#state.phase === 'opening') await this.#progress();
    if (this.#state.phase === 'failed') throw this.#state.error;
    return this.info;
  }

  /** Stops short, without an error, where the bytes at the cursor are no longer here. */
  async *read(cursor: Cursor): AsyncGenerator<Uint8Array> {
    const { pieceBytes } = this.#context;
    const end = Math.min(cursor.end, this.info?.size ?? 0);
    while (cursor.offset < end) {
      this.#resume?.();
      if (this.#state.phase === 'failed') throw this.#state.error;
      if (this.#state.phase === 'abandoned') return;
      if (cursor.offset >= this.#received) {
        await this.#progress();
        continue;
      }
      const index = Math.floor(cursor.offset / pieceBytes);
      const first = index * pieceBytes;
      const piece = this.#pieces.get(index) ?? (await this.#storedPiece(index));
      if (!piece) return;
      for (const stop = Math.min(end, this.#received, first + piece.length); cursor.offset < stop; ) {
        // A copy, since a reader may change what it is given.
        yield new Uint8Array(
          piece.subarray(cursor.offset - first, Math.min(stop, cursor.offset + CHUNK_BYTES) - first),
        );
      }
    }
  }

  /** Rejects unless the bytes that have been read are certainly of the version that was described. */
  confirm(attempts: Set<Attempt>): Promise<void> {
    return this.#download.confirm(attempts);
  }

  /** Waits, if all of the file has arrived, until it is stored. */
  async settled(): Promise<void> {
    if (this.#state.phase === 'storing' && this.#received === this.info?.size) await this.ended;
  }

  /** Readers that are left go elsewhere. */
  abandon(): void {
    this.#enter({ phase: 'abandoned' });
    this.stop(ABANDONED);
  }

  stop(reason: unknown): void {
    this.#download.stop(reason);
    this.#resume?.();
  }

  async #run(): Promise<void> {
    const { driver } = this.#context;
    const release = driver.hold();
    this.#endTurn = await this.#host.takeTurn();
    try {
      for await (const item of this.#download.run()) {
        await (item instanceof Uint8Array ? this.#append(item) : this.#begin(item));
        await this.#awaitDemand();
      }
      await this.#finish();
    } catch (error) {
      if (this.#state.phase === 'storing') this.#spoil();
      this.#enter({ phase: 'failed', error });
    }
    if (this.#state.phase !== 'passed') this.#pieces.clear();
    driver.input({ type: 'fetch-ended', fetch: this.id });
    this.#endTurn();
    release();
  }

  async #begin(info: FileInfo): Promise<void> {
    const { driver, pieceBytes } = this.#context;
    const keep = await driver.legacyCall<boolean>(undefined, (call) => ({
      type: 'described',
      call,
      fetch: this.id,
      info,
    }));
    this.info = info;
    if (keep) this.#digests = new Uint8Array(Math.ceil(info.size / pieceBytes) * DIGEST_BYTES);
    if (keep && this.#state.phase === 'abandoned') this.#spoil();
    this.#enter({ phase: keep ? 'storing' : 'passing' });
  }

  async #append(chunk: Uint8Array): Promise<void> {
    const { pieceBytes, pieceStore } = this.#context;
    const end = Math.min(this.want.end ?? Number.POSITIVE_INFINITY, this.info?.size ?? 0);
    for (let taken = 0; taken < chunk.length; ) {
      const index = Math.floor(this.#received / pieceBytes);
      const at = this.#received % pieceBytes;
      const piece = this.#pieces.get(index) ?? new Uint8Array(Math.min(pieceBytes, end - index * pieceBytes));
      const part = chunk.subarray(taken, taken + piece.length - at);
      piece.set(part, at);
      this.#pieces.set(index, piece);
      taken += part.length;
      this.#received += part.length;
      this.#wakeReaders();
      if (at + part.length < piece.length) break;
      await this.#store(() => {
        this.#digests.set(digestOf(piece), index * DIGEST_BYTES);
        return pieceStore.writePiece(this.id, index, piece);
      });
      if (taken < chunk.length) await this.#awaitDemand();
      this.#pieces.delete(index - WINDOW_PIECES);
    }
  }

  async #finish(): Promise<void> {
    const { info } = this;
    const copy = info && { id: this.id, origin: this.want.origin, info, digests: this.#digests };
    if (copy) await this.#store(() => this.#context.pieceStore.commit(copy));
    if (!copy || this.#state.phase !== 'storing') return this.#enter({ phase: 'passed' });
    this.#enter({ phase: 'stored' });
    this.#context.driver.input({ type: 'stored', copy });
    this.#context.onFetched({ path: info.path, size: info.size, from: this.#download.from });
  }

  /** When the store fails, the file still reaches its readers. */
  async #store(write: () => Promise<void>): Promise<void> {
    if (this.#state.phase !== 'storing') return;
    try {
      await write();
      if (this.#damage) throw this.#damage.error;
    } catch (error) {
      this.#context.warn(`${show(this.want.path)} could not be stored, and is only passed on: ${reasonOf(error)}`);
      this.#spoil();
      this.#enter({ phase: 'passing' });
    }
  }

  async #storedPiece(index: number): Promise<Uint8Array | undefined> {
    if (this.#state.phase !== 'storing' && this.#state.phase !== 'stored') return undefined;
    return this.#context.pieceStore.verifiedPiece(this.id, index, this.#digests).catch((error) => {
      // While it is storing, the next write gives up: an erasure now could miss a piece that is on its way.
      if (this.#state.phase === 'stored') this.#spoil();
      else this.#damage = { error };
      return undefined;
    });
  }

  async #awaitDemand(): Promise<void> {
    const { clock, driver, pieceBytes, timeoutMs } = this.#context;
    const isNear = ({ offset }: Cursor): boolean => offset + pieceBytes / 2 > this.#received;
    const complete = this.#received >= Math.min(this.want.end ?? Number.POSITIVE_INFINITY, this.info?.size ?? 0);
    while (this.#state.phase === 'passing' && !complete && ![...this.#cursors].some(isNear)) {
      if (this.#cursors.size === 0 || driver.closed) this.abandon();
      else {
        const cancels = [clock.setTimer(IDLE_TIMEOUTS * timeoutMs, () => this.abandon()), this.#host.onPause(this)];
        await new Promise<void>((resolve) => {
          this.#resume = resolve;
        });
        for (const cancel of cancels) cancel();
      }
    }
    if (this.#state.phase === 'abandoned') throw ABANDONED;
  }

  #spoil(): void {
    this.#context.driver.input({ type: 'spoiled', fetch: this.id, path: this.want.path });
    // A machine that has been closed no longer orders this.
    if (this.#context.driver.closed) this.#context.pieceStore.erase(this.id, this.#received);
  }

  #enter(state: State): void {
    if (this.#state.phase === 'abandoned') return;
    this.#state = state;
    // Its pace is now a client's, and no other file may have to wait for that.
    if (state.phase === 'passing') this.#endTurn?.();
    this.#wakeReaders();
  }

  #progress(): Promise<void> {
    return new Promise((resolve) => this.#waitingReaders.push(resolve));
  }

  #wakeReaders(): void {
    for (const wake of this.#waitingReaders.splice(0)) wake();
  }
}
