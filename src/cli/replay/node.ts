import { tcpTransport } from '../../adapters/transports/tcp/index.js';
import { assertNever } from '../../core/assert.js';
import { CoveyError, reasonOf } from '../../core/errors.js';
import { Fifo } from '../../core/fifo.js';
import { type Cache, createCache } from '../../token-owner/index.js';
import type { Answer, Order, Report, Served } from './messages.js';
import { Source } from './source.js';

/** One member of the replay's fleet. It lives as long as its channel to the command does. */
export async function run(): Promise<number> {
  if (!process.send) throw new CoveyError('INVALID_ARGUMENT', 'replay-node is started by covey replay, not by hand.');
  // The kernel closes the channel however the command ends, kill -9 included.
  process.on('disconnect', () => process.exit());
  if (!process.connected) return 0;
  // Ctrl-C reaches the whole group. The command stops its nodes itself, and must not take that for a crash.
  process.on('SIGINT', () => {});

  const node = new ReplayNode();
  process.on('message', (order: Order) => {
    node.obey(order).then(
      (answer) => answer && tell(answer),
      (error) => tell({ type: 'failed', reason: reasonOf(error) }),
    );
  });
  return 0;
}

function tell(report: Report): void {
  process.send?.(report, (error: Error | null) => error && process.exit());
}

class ReplayNode {
  #transport: Awaited<ReturnType<typeof tcpTransport>> | undefined;
  #cache: Cache<string> | undefined;
  #ownSource: Source | undefined;
  readonly #awaitingSource = new Fifo<(value: string) => void>();

  async obey(order: Order): Promise<Answer | undefined> {
    switch (order.type) {
      case 'listen':
        this.#transport = await tcpTransport({ secret: order.secret });
        return { type: 'listening', id: this.#transport.id };
      case 'join':
        if (order.readOnly) this.#ownSource = new Source();
        this.#cache = createCache({
          transport: this.#transport,
          peers: order.peers,
          maxEntries: order.maxEntries,
          // All nodes share this machine. A read that gave up on a busy one would count as a load that a real fleet saves.
          readWaitMs: Number.POSITIVE_INFINITY,
        });
        return { type: 'done' };
      case 'read': {
        const reads: Served[] = [];
        for (const key of order.keys) reads.push(await this.#read(key));
        return { type: 'served', reads };
      }
      case 'invalidate':
        await this.#joined().invalidate(order.key);
        return { type: 'done' };
      case 'loaded':
        this.#awaitingSource.shift()?.(order.value);
        return undefined;
      default:
        return assertNever(order, 'order to a replay node');
    }
  }

  async #read(key: string): Promise<Served> {
    const cache = this.#joined();
    let loaded = false;
    const load = (): string | Promise<string> => {
      loaded = true;
      if (this.#ownSource) return this.#ownSource.read(key);
      tell({ type: 'load', key });
      return new Promise((resolve) => this.#awaitingSource.push(resolve));
    };
    const startMs = performance.now();
    const local = cache.getCached(key);
    const value = local ?? (await cache.getOrSet(key, load));
    const elapsedMs = performance.now() - startMs;
    const hit = local === undefined ? 'peerHits' : 'localHits';
    return { value, outcome: loaded ? 'loads' : hit, elapsedMs };
  }

  #joined(): Cache<string> {
    if (this.#cache) return this.#cache;
    throw new Error('a request came before the node had joined its fleet');
  }
}
