import type { CallId } from '../../../core/inputs.js';
import type { FileInfo } from '../../../core/storage.js';
import { type CallContext, captureContext } from '../../../runtime/call-context.js';
import { onAbort, type Watchdog } from '../../../runtime/timeout.js';
import type { EdgeCommand } from '../../machine/edge/inputs.js';
import type { Task } from '../../machine/edge/outputs.js';
import type { ContentContext } from './content-context.js';
import { type BufferedPiece, type Fill, NOT_NEEDED } from './fill.js';

const CHUNK_BYTES = 256 * 1024;
const DONE = { done: true, value: undefined } as const;

type Delivery = Task<'deliver-copy' | 'deliver-piece' | 'release-chunk'>;

export interface ReadHost {
  readonly context: ContentContext;
  readonly fills: ReadonlyMap<number, Fill>;
  /** The reads in progress, by their ids. */
  readonly reads: Map<CallId, ClientRead>;
}

/** Carries out the tasks of one read, as a body. A task begins only when the reader asks for more. */
export class ClientRead {
  /** The read's call resolves before its body is read, so the driver cannot keep this for it. */
  readonly callContext: CallContext = captureContext();
  /** Stops when the read is aborted, fails or is left, or the node closes. */
  readonly watchdog: Watchdog;
  /** Whether it is a client's read, and not one for another edge. */
  isUser = false;
  readonly #host: ReadHost;
  readonly #chunks = this.#run();
  #id: CallId = 0;
  #task: Delivery | undefined;
  #heldChunk: Uint8Array | undefined;
  /** `delivered`: the machine has no more tasks. `done`: the body has ended, or the reader has left. */
  #stage: 'running' | 'delivered' | 'done' = 'running';
  #wake: (() => void) | undefined;

  constructor(host: ReadHost, watchdog: Watchdog) {
    this.#host = host;
    this.watchdog = watchdog;
  }

  /** Undefined if there is no such file. */
  async open(
    command: (call: CallId) => EdgeCommand & { type: 'open' | 'relay' },
  ): Promise<{ info: FileInfo; body: AsyncIterableIterator<Uint8Array> } | undefined> {
    const { signal } = this.watchdog;
    onAbort(signal, () => this.#onStopped());
    const info = await this.#host.context.driver
      .call({ signal }, (call) => {
        const input = command(call);
        this.#id = call;
        this.isUser = input.type === 'open';
        this.#host.reads.set(call, this);
        return input;
      })
      .catch((error: unknown) => {
        this.watchdog.stop(error);
        throw error;
      });
    if (!info) return void this.#onDone();
    // Not the generator itself: one that was never started would ignore `return`.
    const body: AsyncIterableIterator<Uint8Array> = {
      [Symbol.asyncIterator]: () => body,
      next: () => this.#next(),
      return: async () => {
        this.#stage = 'done';
        this.watchdog.stop(NOT_NEEDED);
        return DONE;
      },
    };
    return { info, body };
  }

  deliver(task: Delivery): void {
    this.#task = task;
    this.#wake?.();
  }

  end({ failure }: Task<'end-read'>): void {
    if (failure) this.watchdog.stop(failure.error);
    else if (this.#stage === 'running') this.#stage = 'delivered';
    this.#wake?.();
  }

  get #isDone(): boolean {
    return this.#stage === 'done';
  }

  async #next(): Promise<IteratorResult<Uint8Array>> {
    if (this.#isDone) return DONE;
    try {
      const result = await this.watchdog.wait(() => this.callContext.runInAsyncScope(() => this.#chunks.next()));
      if (result.done) this.#onDone();
      return result;
    } catch (error) {
      if (this.#isDone) return DONE;
      this.watchdog.stop(error);
      throw error;
    }
  }

  #onDone(): void {
    this.#stage = 'done';
    this.#host.reads.delete(this.#id);
    this.watchdog.release();
  }

  #onStopped(): void {
    this.#host.reads.delete(this.#id);
    this.#host.context.driver.input({ type: 'cancel', call: this.#id });
    this.#wake?.();
    this.callContext.runInAsyncScope(() => this.#chunks.return(undefined)).catch(() => undefined);
  }

  async *#run(): AsyncGenerator<Uint8Array> {
    while (!this.watchdog.signal.aborted) {
      const task = this.#task;
      this.#task = undefined;
      if (task?.type === 'deliver-copy') yield* this.#fromCopy(task);
      else if (task?.type === 'deliver-piece') yield* this.#fromPiece(task);
      else if (task) {
        this.#answer(task.end);
        if (this.#heldChunk) yield this.#heldChunk;
      } else if (this.#stage !== 'running') return;
      else {
        await new Promise<void>((resolve) => {
          this.#wake = resolve;
        });
      }
    }
  }

  async *#fromCopy({ copy, start, end }: Task<'deliver-copy'>): AsyncGenerator<Uint8Array> {
    let offset = start;
    try {
      for await (const chunk of this.#host.context.pieceStore.read(copy, start, end)) {
        offset += chunk.length;
        yield chunk;
      }
      this.#answer(offset);
    } catch (error) {
      this.#answer(offset, error);
    }
  }

  async *#fromPiece({ fetch, start, end, digest, holdLast }: Task<'deliver-piece'>): AsyncGenerator<Uint8Array> {
    const { pieceStore, pieceBytes } = this.#host.context;
    const index = Math.floor(start / pieceBytes);
    const first = index * pieceBytes;
    let piece: BufferedPiece | undefined;
    try {
      if (digest) piece = { bytes: await pieceStore.verifiedPiece(fetch, index, digest), visible: end };
    } catch (error) {
      return this.#answer(start, error);
    }
    for (let offset = start; offset < end; ) {
      const fill = this.#host.fills.get(fetch);
      piece ??= fill?.pieces.get(index);
      if (!piece || piece.visible <= offset) {
        if (!fill || fill.ended || index < fill.firstKept) return this.#answer(offset);
        await fill.progress();
        continue;
      }
      // A copy, since a reader may change what it is given.
      const chunk = new Uint8Array(
        piece.bytes.subarray(offset - first, Math.min(end, piece.visible, offset + CHUNK_BYTES) - first),
      );
      offset += chunk.length;
      // Before the reader takes the last chunk, so that the next piece is already on its way while it does.
      if (offset === end) this.#answer(offset);
      if (offset === end && holdLast) this.#heldChunk = chunk;
      else yield chunk;
    }
  }

  #answer(offset: number, error?: unknown): void {
    this.#host.context.driver.input({ type: 'delivered', read: this.#id, offset, error });
  }
}
