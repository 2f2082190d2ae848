import type { Clock } from '../../../core/adapters.js';
import { cancelStream, collectExactly } from '../../../core/bytes.js';
import { CoveyError } from '../../../core/errors.js';
import type { PeerId } from '../../../core/peer.js';
import { ContextQueue } from '../../../runtime/context-queue.js';
import { Watchdog } from '../../../runtime/timeout.js';
import type { Transfers } from '../../../runtime/transfers.js';
import type { FileCopy } from '../../machine/client/inputs.js';
import type { FinalWriterMessage } from '../../messages.js';
import type { CopyStore } from './copy-store.js';

/** How many files a client sends at a time: half of the transfers that a node may have in progress. */
const MAX_TRANSMISSIONS = 512;

/** Moves content between this client's store and other clients. */
export class ContentFlow {
  readonly #transfers: Transfers<FinalWriterMessage>;
  readonly #store: CopyStore;
  readonly #clock: Clock;
  readonly #timeoutMs: number;
  readonly #transmissions = new ContextQueue(MAX_TRANSMISSIONS);
  /** By transfer that has been announced, its sender. */
  readonly #senders = new Map<number, PeerId>();
  /** For each client that is sending, how many transfers, and when a piece of any of them last came. */
  readonly #sending = new Map<PeerId, { count: number; heardAt: number }>();
  #closed: { error: unknown } | undefined;

  constructor(transfers: Transfers<FinalWriterMessage>, store: CopyStore, clock: Clock, timeoutMs: number) {
    this.#transfers = transfers;
    this.#store = store;
    this.#clock = clock;
    this.#timeoutMs = timeoutMs;
  }

  /** Calls `onUnreadable` before it rejects, if the cause is this client's store. */
  transmit(copy: FileCopy, to: PeerId, header: FinalWriterMessage, onUnreadable: () => void): Promise<void> {
    const send = async (content: AsyncGenerator<Uint8Array>): Promise<void> => {
      const next = (): Promise<IteratorResult<Uint8Array>> =>
        content.next().catch((error: unknown) => {
          onUnreadable();
          throw error;
        });
      // The transfer begins only once the store has answered. Until then, the reader is free to ask another holder.
      const first = await next();
      if (this.#closed) throw this.#closed.error;
      async function* body(): AsyncGenerator<Uint8Array> {
        for (let chunk = first; !chunk.done; chunk = await next()) yield chunk.value;
      }
      await this.#transfers.send(to, header, body());
    };
    return this.#store.stream(copy, (content) => this.#transmissions.add(() => send(content)));
  }

  onAnnounced(transfer: number, from: PeerId): void {
    this.#senders.set(transfer, from);
  }

  refuse(transfer: number): void {
    this.#senders.delete(transfer);
    this.#transfers.refuse(transfer);
  }

  /** Gives up on a sender that is connected but sends nothing, as one does whose store hangs. */
  async receive(transfer: number, size: number): Promise<Uint8Array> {
    const clock = this.#clock;
    const from = this.#senders.get(transfer) ?? '';
    const sender = this.#sending.get(from) ?? { count: 0, heardAt: clock.now() };
    const body = this.#transfers.take(transfer);
    async function* pieces(): AsyncGenerator<Uint8Array> {
      for await (const piece of body) {
        sender.heardAt = clock.now();
        yield piece;
      }
    }
    const timeout = (): CoveyError => new CoveyError('UNAVAILABLE', 'the client that was sending a file has stalled.');
    this.#senders.delete(transfer);
    this.#sending.set(from, sender);
    sender.count++;
    try {
      const watchdog = new Watchdog({ clock, timeout, background: true });
      return await watchdog.wait(
        () => collectExactly(size, pieces()),
        2 * this.#timeoutMs,
        () => sender.heardAt,
      );
    } finally {
      if (--sender.count === 0) this.#sending.delete(from);
      cancelStream(body);
    }
  }

  close(error: unknown): void {
    this.#closed = { error };
    this.#transfers.close();
  }
}
