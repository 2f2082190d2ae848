import type { Cancel } from '../../../core/adapters.js';
import { CoveyError } from '../../../core/errors.js';
import type { CallContext } from '../../../runtime/call-context.js';
import { type Watchdog, Watchdogs } from '../../../runtime/timeout.js';
import { digestOf } from '../../machine/digests.js';
import type { EdgeCopy } from '../../machine/edge/content.js';
import type { Task } from '../../machine/edge/outputs.js';
import type { Mount } from '../mounts.js';
import type { ContentContext } from './content-context.js';
import { type OpenSource, openEdge, openOrigin } from './source.js';

export const NOT_NEEDED = new CoveyError('CLOSED', 'the result is no longer needed.');

/** One piece in a fetch's buffer. */
export interface BufferedPiece {
  bytes: Uint8Array;
  /** The offset in the file up to which readers may see it. */
  visible: number;
}

/** Carries out the tasks of one fetch: it moves bytes from the source into a buffer, and from there into the store. */
export class Fill {
  readonly pieces = new Map<number, BufferedPiece>();
  readonly watchdogs: Watchdogs;
  /** That of the one read that the fetch serves. A shared fetch has none. */
  readonly callContext: CallContext | undefined;
  /** No more bytes will come. */
  ended = false;
  /** The pieces before this one have been freed. */
  firstKept = 0;
  readonly #context: ContentContext;
  readonly #id: number;
  readonly #mount: Mount;
  readonly #path: string;
  readonly #letProcessExit: Cancel;
  #watchdog: Watchdog | undefined;
  #source: OpenSource | undefined;
  /** The offset of the source's next byte. */
  #position = 0;
  /** The piece that awaits `accept-piece`. */
  #received: { readonly bytes: Uint8Array; readonly end: number; readonly isFromCopy: boolean } | undefined;
  /** The last write, which resolves to whether it and all before it succeeded. */
  #written = Promise.resolve(true);
  /** How much is in the store without a manifest. */
  #uncommittedBytes = 0;
  #waitingReaders: (() => void)[] = [];

  constructor(context: ContentContext, task: Task<'begin-fetch'>, mount: Mount, callContext: CallContext | undefined) {
    this.#context = context;
    this.#id = task.fetch;
    this.#path = task.path;
    this.#mount = mount;
    this.callContext = callContext;
    this.watchdogs = new Watchdogs(context.clock);
    this.#letProcessExit = context.driver.hold();
  }

  /** Resolves when more bytes are visible, or the fetch has ended. */
  progress(): Promise<void> {
    return new Promise((resolve) => this.#waitingReaders.push(resolve));
  }

  async open({ fetch, source, start, end, timeoutMs, known }: Task<'open-source'>): Promise<void> {
    const context = this.#context;
    const timeout = (): CoveyError => new CoveyError('TIMEOUT', `it sent nothing for ${timeoutMs} ms.`);
    const watchdog = this.watchdogs.open({ limitMs: timeoutMs, timeout });
    this.#watchdog = watchdog;
    this.#position = start;
    try {
      this.#source = await (source.from === 'edge'
        ? openEdge(context, source.transfer ?? 0, watchdog)
        : openOrigin(context, this.#mount, this.#path, { start, end, known }, watchdog));
      context.driver.input({ type: 'source-opened', fetch, info: this.#source?.info, digests: this.#source?.digests });
    } catch (error) {
      context.driver.input({ type: 'source-failed', fetch, error });
    }
  }

  async receive(task: Task<'receive-piece'>): Promise<void> {
    const { driver, pieceBytes } = this.#context;
    const { fetch, start, end, hold, hash } = task;
    const source = this.#source;
    await this.#written;
    if (!source || this.ended) return;
    try {
      if (hold === 'all') this.#received = { bytes: await source.piece(end - start), end, isFromCopy: true };
      else await this.#stream(source, task);
      const digest = hash && this.#received ? digestOf(this.#received.bytes) : undefined;
      driver.input({ type: 'piece-received', fetch, digest });
    } catch (error) {
      const offset = this.pieces.get(Math.floor(start / pieceBytes))?.visible;
      driver.input({ type: 'source-failed', fetch, error, offset });
    }
  }

  accept({ piece: index, store }: Task<'accept-piece'>): void {
    const { counters, pieceStore } = this.#context;
    if (!this.#received) return;
    const { bytes, end, isFromCopy } = this.#received;
    this.#received = undefined;
    if (isFromCopy) counters.peerBytes += bytes.length;
    // A reader may hold the start of this piece from an earlier source, so its object is kept.
    const piece = Object.assign(this.pieces.get(index) ?? { visible: 0 }, { bytes });
    this.pieces.set(index, piece);
    this.#show(piece, end);
    if (!store) return;
    this.#uncommittedBytes = end;
    this.#write(() => pieceStore.writePiece(this.#id, index, bytes));
  }

  commit(copy: EdgeCopy): void {
    const { driver, pieceStore } = this.#context;
    this.#write(async () => {
      await pieceStore.commit(copy);
      this.#uncommittedBytes = 0;
      driver.input({ type: 'stored', copy });
    });
  }

  free(piece: number): void {
    this.pieces.delete(piece);
    this.firstKept = piece + 1;
  }

  closeSource(): void {
    this.#watchdog?.stop(NOT_NEEDED);
    this.#source = undefined;
    this.#received = undefined;
  }

  end(): void {
    this.ended = true;
    this.closeSource();
    this.watchdogs.close(NOT_NEEDED);
    this.#letProcessExit();
    this.#wakeReaders();
  }

  /** For when the node closes, and the machine gives no more tasks. A file that has arrived in full is still stored. */
  async close(): Promise<void> {
    this.end();
    await this.#written;
    if (this.#uncommittedBytes > 0) this.#context.pieceStore.erase(this.#id, this.#uncommittedBytes);
  }

  /** Fills a piece chunk by chunk, and shows each chunk to the readers. `accept-piece` shows the last. */
  async #stream(source: OpenSource, { start, end, isLast }: Task<'receive-piece'>): Promise<void> {
    const { pieceBytes } = this.#context;
    const index = Math.floor(start / pieceBytes);
    const first = index * pieceBytes;
    const piece = this.pieces.get(index) ?? { bytes: new Uint8Array(end - first), visible: start };
    this.pieces.set(index, piece);
    // An edge sends from the start of a piece, which a fetch that is resumed already has.
    while (this.#position < start) {
      const skipped = await source.atMost(start - this.#position);
      this.#position += skipped.length;
    }
    while (this.#position < end) {
      const chunk = await source.atMost(end - this.#position);
      piece.bytes.set(chunk, this.#position - first);
      this.#position += chunk.length;
      if (this.#position < end) this.#show(piece, this.#position);
    }
    if (isLast) await source.expectEnd();
    this.#received = { bytes: piece.bytes, end, isFromCopy: false };
  }

  #show(piece: BufferedPiece, offset: number): void {
    piece.visible = Math.max(piece.visible, offset);
    this.#wakeReaders();
  }

  #write(write: () => Promise<void>): void {
    this.#written = this.#written.then(async (succeeded) => {
      try {
        if (succeeded) await write();
        return succeeded;
      } catch (error) {
        this.#context.driver.input({ type: 'write-failed', fetch: this.#id, error });
        return false;
      }
    });
  }

  #wakeReaders(): void {
    for (const wake of this.#waitingReaders.splice(0)) wake();
  }
}
