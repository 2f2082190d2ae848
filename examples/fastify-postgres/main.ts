// A Fastify service in three processes, which share a cache in front of PostgreSQL and follow the database's own log.
// Run it with: node --import tsx examples/fastify-postgres/main.ts [port]
// It starts a throwaway PostgreSQL, unless DATABASE_URL names one with wal_level = logical.
import cluster from 'node:cluster';
import { once } from 'node:events';
import pg from 'pg';
import { serve } from './service.js';
import { startThrowawayPostgres } from './throwaway-postgres.js';

const WORKERS = 3;
const stopped = new Promise<void>((resolve) => process.on('SIGINT', resolve).on('SIGTERM', resolve));

async function runPrimary(): Promise<void> {
  await using throwaway = process.env.DATABASE_URL ? undefined : await startThrowawayPostgres();
  const url = throwaway?.url ?? process.env.DATABASE_URL;
  const client = new pg.Client(url);
  await client.connect();
  await client.query(`CREATE TABLE IF NOT EXISTS example_users (id text PRIMARY KEY, name text NOT NULL);
    INSERT INTO example_users VALUES ('1', 'first') ON CONFLICT DO NOTHING`);
  await client.end();

  const workers = Array.from({ length: WORKERS }, () => cluster.fork({ DATABASE_URL: url }));
  const exited = Promise.all(workers.map((worker) => once(worker, 'exit')));
  void Promise.all(workers.map((worker) => once(worker, 'listening'))).then(([listening]) =>
    console.log(`Try these, in turn and again:
  curl http://127.0.0.1:${listening?.[0].port}/users/1
  psql ${throwaway?.url ?? '"$DATABASE_URL"'} -c "UPDATE example_users SET name = name || '!'"`),
  );
  await Promise.race([stopped, exited]);
  for (const worker of workers) worker.process.kill('SIGTERM');
  await exited;
}

if (cluster.isPrimary) await runPrimary();
else {
  await serve(process.env.DATABASE_URL as string, Number(process.argv[2] ?? 3000), stopped);
  cluster.worker?.disconnect();
}
