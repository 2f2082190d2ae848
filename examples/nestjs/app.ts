// NestJS on Covey, through cache-manager. Only `cachingModule` knows of Covey: the service is as it would be on any store.
// Providers are declared without decorators, so that this compiles without `experimentalDecorators`.
import { CACHE_MANAGER, CacheModule } from '@nestjs/cache-manager';
import type { DynamicModule } from '@nestjs/common';
import type { Cache as CacheManager } from 'cache-manager';
import { type CacheOptions, createCache } from 'covey-cache';
import { keyvStore } from 'covey-cache/keyv';
import { Keyv } from 'keyv';

export interface PriceTable {
  read(id: string): Promise<number | undefined>;
  write(id: string, price: number): Promise<void>;
}

export class PriceService {
  readonly #cache: CacheManager;
  readonly #table: PriceTable;

  constructor(cache: CacheManager, table: PriceTable) {
    this.#cache = cache;
    this.#table = table;
  }

  priceOf(id: string): Promise<number | undefined> {
    return this.#cache.wrap(`price:${id}`, () => this.#table.read(id));
  }

  async reprice(id: string, price: number): Promise<void> {
    await this.#table.write(id, price);
    await this.#cache.del(`price:${id}`);
  }
}

function cachingModule(options: CacheOptions<unknown>): DynamicModule {
  const cache = createCache(options);
  // Without throwOnErrors, Keyv hides a failed write, and other nodes may go on serving the old value.
  const stores = [new Keyv({ store: keyvStore(cache), throwOnErrors: true })];
  return {
    module: class CachingModule {
      onApplicationShutdown(): Promise<void> {
        return cache.close();
      }
    },
    imports: [CacheModule.register({ isGlobal: true, ttl: 60_000, stores })],
  };
}

/** `options` says how to reach the fleet: `clusterWorker()`, for example. */
export function appModule(options: CacheOptions<unknown>, table: PriceTable): DynamicModule {
  const useFactory = (cache: CacheManager): PriceService => new PriceService(cache, table);
  return {
    module: class AppModule {},
    imports: [cachingModule(options)],
    providers: [{ provide: PriceService, inject: [CACHE_MANAGER], useFactory }],
  };
}
