// The processes of the benchmark. Each reports what its role returns, and runs until its parent ends it.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { createReadStream, createWriteStream } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { createOfflineCache, createSessionServer, type FileInfo, type OfflineCache, type Origin } from 'covey-cache';
import { httpOrigin, serveHttp } from 'covey-cache/http';
import { diskStore, tcpTransport } from 'covey-cache/node';
import { memoryOrigin } from '../../src/testing/memory-origin.js';
import type { BundleSettings, Cost } from './bundles.js';
import type { MissSettings, MissTimes } from './misses.js';

const WARM_UP_ROUNDS = 5;
const FILES_PER_DIRECTORY = 500;

type Place = { port: number; address: string; url: string; sessionServer: string; folder: string };
const settings: MissSettings & BundleSettings & Place = JSON.parse(process.argv[3] ?? '');

/** Every read is of another file, and so a true miss. */
function* trials(): Generator<{ path: string; sizeKb: number; counts: boolean }> {
  for (let round = -WARM_UP_ROUNDS; round < settings.rounds; round++) {
    for (const sizeKb of settings.sizesKb) yield { path: `/${sizeKb}/r${round}`, sizeKb, counts: round >= 0 };
  }
}

function lostOrigin(id: string): Origin {
  const away = () => Promise.reject(new Error('out of reach'));
  return { id, list: away, stat: away, read: away };
}

async function member(origin: Origin) {
  const transport = await tcpTransport({ port: settings.port, advertise: settings.address });
  return { transport, cache: createOfflineCache({ origin, transport, sessionServer: settings.sessionServer }) };
}

/** Makes its files up as they are read. */
function generatedOrigin({ files, fileBytes }: BundleSettings): Origin {
  const infoOf = (path: string): FileInfo => {
    const kind = path.endsWith('.bin') ? 'file' : 'directory';
    const version = `${path.replace(/\D/g, '')}.dmq3v1k8w0hs.dmq3v1k8w0hs.1x2y3`;
    return { path, kind, size: kind === 'file' ? fileBytes : 0, modifiedAt: 1_700_000_000_000, version };
  };
  async function* body(): AsyncGenerator<Uint8Array> {
    for (let left = fileBytes; left > 0; left -= 2 ** 18) yield randomBytes(Math.min(left, 2 ** 18));
  }
  const numbered = (length: number, name: (index: number) => string) =>
    Array.from({ length }, (_, i) => infoOf(name(i)));
  return {
    id: 'generated',
    stat: async (path) => infoOf(path),
    read: async (path) => ({ info: infoOf(path), body: body() }),
    async list(path) {
      if (path === '/') return numbered(Math.ceil(files / FILES_PER_DIRECTORY), (i) => `/directory-${i}`);
      const before = Number(path.replace(/\D/g, '')) * FILES_PER_DIRECTORY;
      return numbered(Math.min(FILES_PER_DIRECTORY, files - before), (i) => `${path}/file-${i}.bin`);
    },
  };
}

/** Counts from before the store is opened, so the cache's own index is part of the cost. */
async function costOf(name: string, origin: Origin, work: (cache: OfflineCache) => Promise<number>): Promise<Cost> {
  const [before, began] = [process.memoryUsage.rss(), performance.now()];
  await using store = await diskStore(join(settings.folder, name));
  await using cache = createOfflineCache({ origin, store });
  const files = await work(cache);
  const addedMb = (process.resourceUsage().maxRSS * 1024 - before) / 1e6;
  return { files, addedMb, seconds: (performance.now() - began) / 1000 };
}

const roles: Record<string, () => Promise<unknown>> = {
  async origin() {
    const files = [...trials()].map(({ path, sizeKb }) => [path, randomBytes(sizeKb * 1000)]);
    await serveHttp(memoryOrigin({ files: Object.fromEntries(files) }), { port: settings.port });
  },

  /** Hosts the session, and is a member that has nothing to offer. */
  async bystander() {
    createSessionServer({ transport: (await member(httpOrigin(settings.url))).transport });
  },

  async holder() {
    const { cache } = await member(httpOrigin(settings.url));
    for (const { path } of trials()) await cache.readFile(path);
  },

  async asker() {
    const origin = httpOrigin(settings.url);
    const connected = createOfflineCache({ origin });
    const { cache: disconnected } = await member(lostOrigin(origin.id));
    while (disconnected.stats().members < 2) await sleep(10);
    const times: MissTimes[] = settings.sizesKb.map((sizeKb) => ({ sizeKb, connectedMs: [], compensatedMs: [] }));
    const timed = async (cache: OfflineCache, path: string) => {
      const began = performance.now();
      return { data: await cache.readFile(path), ms: performance.now() - began };
    };
    for (const { path, sizeKb, counts } of trials()) {
      const [direct, borrowed] = [await timed(connected, path), await timed(disconnected, path)];
      assert(
        direct.data?.length === sizeKb * 1000 && borrowed.data && Buffer.compare(direct.data, borrowed.data) === 0,
      );
      const row = counts ? times.find((each) => each.sizeKb === sizeKb) : undefined;
      row?.connectedMs.push(direct.ms);
      row?.compensatedMs.push(borrowed.ms);
    }
    assert.equal(disconnected.stats().peerFetches, connected.stats().originFetches);
    return times;
  },

  hoarder: () => costOf('from', generatedOrigin(settings), (cache) => cache.hoard('/').then(() => cache.stats().files)),

  exporter: () =>
    costOf('from', lostOrigin('generated'), async (cache) => {
      let files = 0;
      const bundle = cache.exportBundle(['/'], { onProgress: (progress) => (files = progress.files) });
      await pipeline(bundle, createWriteStream(join(settings.folder, 'bundle.tar')));
      return files;
    }),

  importer: () =>
    costOf('to', lostOrigin('generated'), async (cache) => {
      const { imported } = await cache.importBundle(createReadStream(join(settings.folder, 'bundle.tar')));
      return imported.length;
    }),
};

process.on('disconnect', () => process.exit());
process.send?.((await roles[process.argv[2] ?? '']?.()) ?? 'ready');
