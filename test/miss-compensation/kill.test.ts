import { spawn } from 'node:child_process';
import { mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { createOfflineCache } from 'covey-cache';
import { diskStore, folderOrigin } from 'covey-cache/node';
import { expect, onTestFinished, test } from 'vitest';
import { seededRandom } from '../../src/core/hash.js';
import { compiled } from '../support/bundle.js';
import { scratchFolder } from '../support/scratch.js';
import { keysOf, text } from './group.js';

const KILLS = Number(process.env.COVEY_KILLS ?? 4);

test(
  `kill -9 at ${KILLS} random moments loses no acknowledged write and applies none twice`,
  async () => {
    const seed = Number(process.env.COVEY_SEED ?? Math.floor(Math.random() * 2 ** 31));
    const random = seededRandom(seed);
    const [originFolder, storeFolder] = ['origin', 'store'].map((name) => join(scratchFolder(), name));
    mkdirSync(originFolder);
    const latest = { began: {}, acknowledged: {}, applied: {} };
    const note = (event, path, number) => {
      expect(number, `seed ${seed}: ${event} ${path}`).toBeGreaterThan(latest[event][path] ?? 0);
      latest[event][path] = number;
    };

    for (let round = 0; round < KILLS; round++) {
      const args = [originFolder, storeFolder, String(round * 1e6), round % 3 === 1 ? 'offline' : 'online'];
      const child = spawn(process.execPath, [compiled('test/miss-compensation/writer.ts'), ...args], {
        stdio: ['ignore', 'pipe', 'inherit'],
      });
      onTestFinished(() => void child.kill('SIGKILL'));
      const exited = new Promise((resolve) => child.on('exit', (_, signal) => resolve(signal)));
      let left = 3 + Math.floor(random() * 8);
      for await (const line of createInterface(child.stdout)) {
        const [event, path, number] = line.split(' ');
        note(event, path, Number(number));
        if (event === 'acknowledged' && --left === 0) setTimeout(() => child.kill('SIGKILL'), random() * 30);
      }
      expect(await exited).toBe('SIGKILL');

      // Seen without the origin, so that the next writer finds the log as the kill left it.
      await using store = await diskStore(storeFolder);
      await using cache = createOfflineCache({
        origin: folderOrigin(join(originFolder, 'missing'), { id: 'origin' }),
        store,
      });
      for (const [path, acknowledged] of Object.entries(latest.acknowledged)) {
        const content = text(await cache.readFile(path));
        expect(content, `seed ${seed}`).toHaveLength(20_000);
        expect(Number(content), `seed ${seed}`).toBeGreaterThanOrEqual(acknowledged);
      }
      expect(await keysOf(store, 'offline/blob/'), `seed ${seed}`).toHaveLength(cache.stats().files);
    }

    const folder = folderOrigin(originFolder, { id: 'origin' });
    const write = async (path, data, options) => {
      const info = await folder.write(path, data, options);
      note('applied', path, Number(text(data)));
      return info;
    };
    await using store = await diskStore(storeFolder);
    await using cache = createOfflineCache({ origin: { ...folder, write }, store });
    expect(await cache.reintegrate(), `seed ${seed}`).toEqual({ conflicts: [] });
    for (const [path, acknowledged] of Object.entries(latest.acknowledged)) {
      const number = Number(readFileSync(join(originFolder, path), 'utf8'));
      expect(number, `seed ${seed}`).toBeGreaterThanOrEqual(acknowledged);
      expect(number, `seed ${seed}`).toBeLessThanOrEqual(latest.began[path]);
    }
  },
  20_000 * KILLS,
);
