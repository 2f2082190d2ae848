// The manual's PM2 recipe, as a service. Its database is the test that started PM2.
import { appendFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createCache } from 'covey-cache';
import { hostFleet } from 'covey-cache/node';

const { FOLDER, PORT, SOURCE } = process.env;
const note = (line) => appendFileSync(`${FOLDER}/notes`, `${process.pid} ${line}\n`);

async function source(method, ...args) {
  const response = await fetch(SOURCE, { method: 'POST', body: JSON.stringify([method, ...args]) });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

const cache = createCache({
  ...(await hostFleet('shop', { folder: FOLDER })),
  ttlMs: 60_000,
  load: (key) => source('load', key),
  write: (key, value, { fence }) => source('write', key, value, `${fence}`),
});
cache.on('error', (error) => note(`error ${error.stack}`));

const calls = {
  async get(key) {
    const value = cache.getCached(key);
    return value === undefined ? { value: await cache.get(key) } : { value, hit: true };
  },
  set: (key, value) => cache.set(key, Number(value)),
  invalidate: (key) => cache.invalidate(key),
  stats: () => cache.stats(),
};

const server = createServer(async (request, response) => {
  const [, method, ...args] = request.url.split('/');
  // The test learns at once that this worker has the call, and can so tell a call that hangs from one that a kill took.
  response.setHeader('x-pid', process.pid).flushHeaders();
  try {
    response.end(JSON.stringify((await calls[method](...args)) ?? {}));
  } catch (error) {
    response.end(JSON.stringify({ error: error.message }));
  }
}).listen(Number(PORT), '127.0.0.1');

process.once('SIGINT', () => {
  server.close(async () => {
    await cache.close();
    note('closed');
    process.exit();
  });
});
