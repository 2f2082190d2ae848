// A mirror network is upgraded one node at a time, so edges of both builds must work behind either directory server.
import { deepStrictEqual, rejects, strictEqual } from 'node:assert';
import type { Edge } from 'covey-cache';
import { collectBytes } from '../../src/core/bytes.js';
import { memoryOrigin } from '../../src/testing/memory-origin.js';
import { Simulation } from '../../src/testing/simulation.js';
import { loadBuild } from './entry-points.js';

const POLL_MS = 20_000;

export async function checkMixedMirror(releaseRoot: string, todayRoot: string): Promise<void> {
  const [release, today] = [await loadBuild(releaseRoot), await loadBuild(todayRoot)];
  for (const server of [release, today]) {
    const simulation = new Simulation({ network: { latencyMs: 2 } });
    const origin = memoryOrigin({ files: { '/Release': 'release 1', '/Packages': 'packages 1' } });
    const bucket = { ...memoryOrigin({ id: 'bucket', files: { '/f': 'pulled' } }), listings: false };
    const optionsOf = (id: string) => ({
      ...simulation.start(id).options,
      mounts: { '/pub': origin, '/bucket': bucket },
    });
    server.createDirectoryServer({ ...optionsOf('directory'), pollMs: POLL_MS });
    const older = release.createEdge({ ...optionsOf('older'), directories: ['directory'] });
    const newer = today.createEdge({ ...optionsOf('newer'), directories: ['directory'] });
    const read = async (edge: Edge, path: string): Promise<string | undefined> => {
      const file = await simulation.until(edge.read(path));
      return file && new TextDecoder().decode(await simulation.until(collectBytes(file.body)));
    };
    await simulation.run(1000);
    for (const edge of [older, newer]) strictEqual(await read(edge, '/pub/Release'), 'release 1');
    strictEqual(origin.counts.reads, 1);

    for (const name of ['Release', 'Packages']) origin.put(`/${name}`, `${name.toLowerCase()} 2`);
    deepStrictEqual(
      [await read(newer, '/pub/Packages'), await read(newer, '/pub/Release')],
      ['packages 2', 'release 2'],
    );
    strictEqual(await read(newer, '/pub/none'), undefined);
    await simulation.run(POLL_MS);
    deepStrictEqual(
      [await read(older, '/pub/Packages'), await read(older, '/pub/Release')],
      ['packages 2', 'release 2'],
    );
    strictEqual(origin.counts.reads, 3);

    await simulation.until(newer.purge('/pub'));
    deepStrictEqual([newer.status().files, await read(older, '/pub/Release')], [0, 'release 2']);
    strictEqual(await read(newer, '/bucket/f'), 'pulled');
    if (server === today) await rejects(read(older, '/bucket/f'), { code: 'UNAVAILABLE' });
  }
}
