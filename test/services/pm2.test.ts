import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { join, resolve } from 'node:path';
import { json } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { FENCE } from '../../scripts/doc-pages.js';
import { bundled } from '../support/bundle.js';
import { webServer } from '../support/loopback.js';
import { scratchFolder } from '../support/scratch.js';
import { freePort } from '../support/servers.js';
import { until } from './fleet/fleet.js';
import { Source } from './fleet/source.js';

const WORKERS = 3;
/** Even keys are written through the cache. Odd ones are changed at the source and invalidated. */
const KEYS = Array.from({ length: 40 }, (_, i) => `key:${i}`);
const REQUEST_EVERY_MS = 8;
const WRITE_SHARE = 0.1;

/** A PM2 daemon of this test's own. The variables keep it from asking for updates and from starting its cloud agent. */
function privatePm2(folder) {
  const env = {
    PATH: process.env.PATH,
    HOME: folder,
    PM2_HOME: folder,
    PM2_DISCRETE_MODE: 'true',
    PM2_DISABLE_VERSION_CHECK: 'true',
    PM2_NO_INTERACTION: 'true',
  };
  writeFileSync(join(folder, 'module_conf.json'), JSON.stringify({ pm2: { sysmonit: 'false' } }));
  const pm2 = async (...args) =>
    (await promisify(execFile)(process.execPath, [resolve('node_modules/pm2/bin/pm2'), ...args], { env })).stdout;
  onTestFinished(() => pm2('kill'));
  return pm2;
}

/** The manual's configuration, with this test's program in it. */
async function writeEcosystem(folder, env) {
  const blocks = [...readFileSync('docs/guide/deployment.md', 'utf8').matchAll(FENCE)];
  const [app] = JSON.parse(blocks.find(([, , , code]) => code.includes('"exec_mode"'))[3]).apps;
  const file = join(folder, 'ecosystem.json');
  writeFileSync(file, JSON.stringify({ apps: [{ ...app, script: fileURLToPath(await bundled('pm2-worker')), env }] }));
  return file;
}

function serveSource(source) {
  return webServer(async (request, response) => {
    try {
      const [method, key, value, fence] = await json(request);
      response.end(JSON.stringify(source[method](key, value, fence && BigInt(fence)) ?? null));
    } catch (error) {
      response.writeHead(500).end(error.message);
    }
  });
}

/** Sends requests at a steady rate, whether or not they are answered. Each has a connection of its own, so all workers get some. */
class Load {
  requests = [];
  #source;
  #port;
  #timer;

  constructor(source, port) {
    this.#source = source;
    this.#port = port;
  }

  start() {
    this.#timer = setInterval(() => {
      const key = KEYS[Math.floor(Math.random() * KEYS.length)];
      void (Math.random() < WRITE_SHARE ? this.#write(key) : this.#read(key));
    }, REQUEST_EVERY_MS);
    onTestFinished(() => this.stop());
  }

  stop() {
    clearInterval(this.#timer);
  }

  /** Resolves to the request's record. That has a `pid` once a worker has it, and then a `reply` or why it was `lost`. */
  async send(path) {
    const request = { path, startedAt: performance.now() };
    this.requests.push(request);
    try {
      const sent = get({ host: '127.0.0.1', port: this.#port, path, agent: false });
      const [response] = await once(
        sent.on('error', () => {}),
        'response',
      );
      request.pid = Number(response.headers['x-pid']);
      request.reply = await json(response);
    } catch (error) {
      request.lost = error.message;
    }
    request.tookMs = performance.now() - request.startedAt;
    return request;
  }

  async #read(key) {
    const { pid, reply, startedAt } = await this.send(`/get/${key}`);
    if (reply && !reply.error) this.#source.served(pid, key, reply.value, startedAt);
  }

  async #write(key) {
    const value = this.#source.newValue();
    const through = KEYS.indexOf(key) % 2 === 0;
    if (!through) this.#source.write(key, value);
    const { reply } = await this.send(through ? `/set/${key}/${value}` : `/invalidate/${key}`);
    if (reply && !reply.error) this.#source.done(key, value);
  }
}

test('three PM2 workers under load go through a reload and a kill -9 with no stale read and no failed call', async ({
  annotate,
}) => {
  const [folder, source, port] = [scratchFolder(), new Source(), await freePort()];
  const ecosystem = await writeEcosystem(folder, { FOLDER: folder, PORT: port, SOURCE: await serveSource(source) });
  const pm2 = privatePm2(scratchFolder());
  const load = new Load(source, port);

  /** Waits until three workers know only each other, and each has then served hits and writes. Gives their process ids. */
  async function whole() {
    const since = performance.now();
    let pids;
    await until('three workers are one fleet', async () => {
      const answers = await Promise.all(Array.from({ length: 2 * WORKERS }, () => load.send('/stats')));
      const ready = ({ reply }) =>
        reply?.peers.length === WORKERS - 1 && reply.peers.every(({ state }) => state === 'ready');
      pids = [...new Set(answers.map(({ pid }) => pid))];
      return pids.length === WORKERS && answers.every(ready);
    });
    await until('each worker has served hits and writes', () =>
      pids.every((pid) => {
        const served = load.requests.filter((one) => one.pid === pid && one.reply && one.startedAt > since);
        return (
          served.filter(({ reply }) => reply.hit).length > 30 &&
          served.filter(({ path }) => path.startsWith('/set')).length > 2
        );
      }),
    );
    return pids;
  }

  await pm2('start', ecosystem);
  await until('a worker listens', async () => (await load.send('/stats')).reply);
  load.requests = [];
  load.start();
  const first = await whole();

  await pm2('reload', 'shop');
  const second = await whole();
  expect(second.filter((pid) => first.includes(pid))).toEqual([]);

  const [victim] = second;
  const killedAt = performance.now();
  process.kill(victim, 'SIGKILL');
  await until('PM2 has replaced the worker', () =>
    load.requests.some(({ pid }) => pid && !first.includes(pid) && !second.includes(pid)),
  );
  const replacedAt = performance.now();
  expect(await whole()).not.toContain(victim);

  // Only the kill may lose a request: one that its victim had, or that PM2 was about to give it.
  const takenByKill = ({ pid, startedAt, tookMs = Infinity }) =>
    pid === victim || (pid === undefined && startedAt < replacedAt && startedAt + tookMs > killedAt);
  load.stop();
  await until('every call has ended', () => load.requests.every((one) => one.tookMs !== undefined || takenByKill(one)));
  expect(load.requests.filter((one) => !one.reply && !takenByKill(one))).toEqual([]);
  expect(load.requests.filter(({ reply }) => reply?.error)).toEqual([]);
  expect(source.staleReads().slice(0, 5)).toEqual([]);

  // Each worker but the victim closed its cache before PM2 lost patience, and none reported an error.
  await pm2('stop', 'shop');
  const notes = readFileSync(join(folder, 'notes'), 'utf8').trim().split('\n');
  expect(notes).toEqual(Array(2 * WORKERS).fill(expect.stringMatching(/^\d+ closed$/)));
  expect(readdirSync(folder, { recursive: true })).not.toContainEqual(expect.stringMatching(`/${victim}-.*sock$`));

  const slowest = (kind, from, to) => {
    const during = load.requests.filter(
      ({ path, reply, startedAt }) => reply && kind.test(path) && startedAt > from && startedAt < to,
    );
    return Math.round(Math.max(...during.map(({ tookMs }) => tookMs)));
  };
  const times = (from, to) => `read ${slowest(/^.get/, from, to)} ms, write ${slowest(/^.(set|inv)/, from, to)} ms`;
  await annotate(
    `${load.requests.length} requests. Slowest before the kill: ${times(0, killedAt - 100)}; after: ${times(killedAt, Infinity)}`,
  );
}, 300_000);
