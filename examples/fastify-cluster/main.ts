// A Fastify service whose workers share one cache in front of SQLite.
// Run it with: node --import tsx examples/fastify-cluster/main.ts shop.db [port]
import cluster from 'node:cluster';
import { once } from 'node:events';
import { createCache } from 'covey-cache';
import { clusterPrimary, clusterWorker } from 'covey-cache/node';
import { type Product, ProductTable } from './database.js';
import { createService } from './service.js';

const WORKERS = 2;
const [file = 'shop.db', port = '3000'] = process.argv.slice(2);

async function runPrimary(): Promise<void> {
  clusterPrimary();
  const workers = Array.from({ length: WORKERS }, () => cluster.fork());
  const stop = (): void => {
    for (const worker of workers) worker.process.kill('SIGTERM');
  };
  process.on('SIGINT', stop).on('SIGTERM', stop);
  const [listening] = await Promise.all(workers.map((worker) => once(worker, 'listening')));
  console.log(`http://127.0.0.1:${listening?.[0].port}`);
}

async function runWorker(): Promise<void> {
  const stopped = new Promise((resolve) => process.on('SIGINT', resolve).on('SIGTERM', resolve));
  using table = new ProductTable(file);
  await using products = createCache<Product>({
    ...clusterWorker(),
    ttlMs: 60_000,
    notFoundTtlMs: 5000,
    load: (id) => table.read(id),
    write: (id, product, { fence }) => table.write(id, product, fence),
  });
  const app = createService(products);
  await app.listen({ host: '127.0.0.1', port: Number(port) });
  await stopped;
  await app.close();
}

if (cluster.isPrimary) await runPrimary();
else {
  await runWorker();
  // Only now: the cache needed the channel to the primary to hand on its entries.
  cluster.worker?.disconnect();
}
