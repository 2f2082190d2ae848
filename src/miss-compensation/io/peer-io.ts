import type { NodeId } from '../../core/adapters.js';
import { concatBytes } from '../../core/bytes.js';
import type { Store } from '../../core/storage.js';
import { Transfers } from '../../runtime/transfers.js';
import { MAX_LISTING_BYTES } from '../limits.js';
import { codec, type SessionMessage } from '../messages.js';
import type { Received, Tasks } from '../signals.js';
import { letGo, pour } from './content.js';
import type { StoreIo } from './store-io.js';
import type { Watches } from './watch.js';

type Body = AsyncIterableIterator<Uint8Array>;

/** The holder's failure, as opposed to that of this cache's own store. */
class NotDelivered extends Error {}

export interface PeerIoOptions {
  readonly driver: ConstructorParameters<typeof Transfers>[0];
  readonly store: Store;
  readonly storeIo: StoreIo;
  readonly watches: Watches;
  /** How long a holder may send nothing. */
  readonly silenceMs: number;
}

/** The machine's tasks on other members: moving content, once it has decided what goes where. */
export class PeerIo {
  readonly #options: PeerIoOptions;
  readonly #transfers: Transfers<SessionMessage>;
  readonly #expected = new Map<number, { readonly from: NodeId; begin(body: Body): void }>();

  constructor(options: PeerIoOptions) {
    this.#options = options;
    this.#transfers = new Transfers<SessionMessage>(options.driver, codec, (from, header, body) => {
      const expected = header.type === 'content' ? this.#expected.get(header.id) : undefined;
      if (header.type !== 'content' || expected?.from !== from) return letGo(body);
      this.#expected.delete(header.id);
      expected.begin(body);
    });
  }

  async receive({ from, id, size, sink }: Tasks['receive'][0]): Promise<Received | undefined> {
    const { store, watches, silenceMs } = this.#options;
    const failed = (): NotDelivered => new NotDelivered();
    const begun = new Promise<Body>((begin) => this.#expected.set(id, { from, begin }));
    try {
      return await watches.during(failed, async (watch) => {
        const chunks = await watch.wait(() => begun, silenceMs);
        const next = (): Promise<IteratorResult<Uint8Array>> =>
          watch.wait(() => chunks.next(), silenceMs).catch(() => Promise.reject(failed()));
        const body = { [Symbol.asyncIterator]: () => ({ next }) };
        return size === undefined ? collectListing(body) : pour(store, body, size, sink, failed);
      });
    } catch (error) {
      if (error instanceof NotDelivered) return undefined;
      throw error;
    } finally {
      this.#expected.delete(id);
      void begun.then(letGo);
    }
  }

  async serve({ to, id, source }: Tasks['serve'][0]): Promise<void> {
    const { storeIo } = this.#options;
    async function* body(): AsyncGenerator<Uint8Array> {
      if (!source) throw new Error('the offer no longer stands.');
      yield* source instanceof Uint8Array ? [source] : storeIo.stream(source);
    }
    // The asker sees any failure, and it is the one who can do something about it.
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
