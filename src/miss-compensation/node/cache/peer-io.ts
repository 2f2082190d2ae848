import type { Clock, NodeId } from '../../../core/adapters.js';
import { cancelStream, concatBytes } from '../../../core/bytes.js';
import type { Store } from '../../../core/storage.js';
import type { Watchdogs } from '../../../runtime/timeout.js';
import { Transfers } from '../../../runtime/transfers.js';
import { MAX_LISTING_BYTES } from '../../limits.js';
import type { Received, TaskOf } from '../../machine/cache/tasks.js';
import { codec, type SessionMessage } from '../../messages.js';
import { pipeTo } from './content.js';
import type { StoreIo } from './store-io.js';

type Body = AsyncIterableIterator<Uint8Array>;

/** The member that offered the content did not deliver it. A failure of this cache's own store is any other error. */
class NotDelivered extends Error {}

export interface PeerIoOptions {
  readonly driver: ConstructorParameters<typeof Transfers>[0];
  readonly clock: Clock;
  readonly store: Store;
  readonly storeIo: StoreIo;
  readonly watchdogs: Watchdogs;
  /**
   * How long a member may send nothing at all. The limit is not for each file, since on a slow link one file may queue
   * behind others for far longer.
   */
  readonly silenceMs: number;
}

/** The machine's tasks on other members: moving content, once it has decided what goes where. */
export class PeerIo {
  readonly #options: PeerIoOptions;
  readonly #transfers: Transfers<SessionMessage>;
  readonly #expected = new Map<number, { readonly from: NodeId; begin(body: Body): void }>();
  /** The members that this cache is receiving from. */
  readonly #holders = new Map<NodeId, { transfers: number; heardAt: number }>();

  constructor(options: PeerIoOptions) {
    this.#options = options;
    this.#transfers = new Transfers<SessionMessage>(options.driver, codec, (from, header, transfer) => {
      const expected = header.type === 'content' ? this.#expected.get(header.id) : undefined;
      if (header.type !== 'content' || expected?.from !== from) return this.#transfers.refuse(transfer);
      this.#expected.delete(header.id);
      expected.begin(this.#transfers.take(transfer));
    });
  }

  async receive({ from, id, size, sink }: TaskOf<'receive'>): Promise<Received | undefined> {
    const { clock, store, watchdogs, silenceMs } = this.#options;
    const holder = this.#holders.get(from) ?? { transfers: 0, heardAt: clock.now() };
    const heardAt = (): number => holder.heardAt;
    holder.transfers++;
    this.#holders.set(from, holder);
    const failed = (): NotDelivered => new NotDelivered();
    const begun = new Promise<Body>((begin) => this.#expected.set(id, { from, begin }));
    try {
      return await watchdogs.during({ timeout: failed }, async (watchdog) => {
        const chunks = await watchdog.wait(() => begun, silenceMs, heardAt);
        const next = async (): Promise<IteratorResult<Uint8Array>> => {
          const chunk = await watchdog
            .wait(() => chunks.next(), silenceMs, heardAt)
            .catch(() => Promise.reject(failed()));
          holder.heardAt = clock.now();
          return chunk;
        };
        const body = { [Symbol.asyncIterator]: () => ({ next }) };
        return size === undefined ? collectListing(body) : pipeTo(store, body, size, sink, failed);
      });
    } catch (error) {
      if (error instanceof NotDelivered) return undefined;
      throw error;
    } finally {
      if (--holder.transfers === 0) this.#holders.delete(from);
      this.#expected.delete(id);
      void begun.then(cancelStream);
    }
  }

  async serve({ to, id, source }: TaskOf<'serve'>): Promise<void> {
    const { storeIo } = this.#options;
    async function* body(): AsyncGenerator<Uint8Array> {
      if (!source) throw new Error('the offer no longer stands.');
      yield* source instanceof Uint8Array ? [source] : storeIo.stream(source);
    }
    // A failure is not reported here. The asking member sees its transfer fail, and tries the next holder.
    await this.#transfers.send(to, { type: 'content', id }, body()).catch(() => undefined);
  }

  close(): void {
    this.#transfers.close();
  }
}

async function collectListing(body: AsyncIterable<Uint8Array>): Promise<Received> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of body) {
    size += chunk.length;
    if (size > MAX_LISTING_BYTES) throw new NotDelivered();
    chunks.push(chunk);
  }
  return { sha256: '', data: concatBytes(chunks) };
}
