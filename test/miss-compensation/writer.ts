// Writes rising numbers to a few files until it is killed. It tells of each call before and after it, synchronously.
import { writeSync } from 'node:fs';
import { createOfflineCache } from 'covey-cache';
import { diskStore, folderOrigin } from 'covey-cache/node';

const [originFolder, storeFolder, first, mode] = process.argv.slice(2);
const folder = folderOrigin(mode === 'offline' ? `${originFolder}/missing` : originFolder, { id: 'origin' });
const tell = (line) => writeSync(1, `${line}\n`);
const write = async (path, data, options) => {
  const info = await folder.write(path, data, options);
  tell(`applied ${path} ${Number.parseInt(new TextDecoder().decode(data), 10)}`);
  return info;
};
const cache = createOfflineCache({ origin: { ...folder, write }, store: await diskStore(storeFolder) });
let count = Number(first);

await Promise.all(
  ['/a/f', '/b/f', '/c/f'].map(async (path) => {
    for (;;) {
      const number = ++count;
      tell(`began ${path} ${number}`);
      await cache.writeFile(path, new TextEncoder().encode(String(number).padEnd(20_000)));
      tell(`acknowledged ${path} ${number}`);
    }
  }),
);
