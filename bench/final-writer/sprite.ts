import { FILE_TICKS, FILES, type Process, type System } from './world.js';

interface SpriteFile {
  version: number;
  /** The last writer, while its changes have not been written back. */
  dirtyAt: Process | undefined;
  recall: Promise<void> | undefined;
  /** Who has it open, and whether to write. */
  readonly users: Map<Process, boolean>;
  cacheable: boolean;
  readonly cached: Map<Process, number>;
}

/**
 * Sprite: the server sees every open and close, and checks the cached version at the open. Writes stay in the writer's
 * cache until the server recalls them for another client. While a file is open at several clients and one of them
 * writes, nobody caches it. In its favour, content comes with the answer to the open, and goes with the close.
 */
export const sprite: System = (world) => {
  const files = Array.from({ length: FILES }, (): SpriteFile => {
    return { version: 0, dirtyAt: undefined, recall: undefined, users: new Map(), cacheable: true, cached: new Map() };
  });
  return async (client, index, write) => {
    const server = world.homeOf(index);
    const file = files[index] as SpriteFile;
    await world.send(client, server);
    const { dirtyAt } = file;
    if (dirtyAt && dirtyAt !== client) {
      file.dirtyAt = undefined;
      file.recall = world.send(server, dirtyAt).then(() => world.send(dirtyAt, server, FILE_TICKS));
    }
    await file.recall;
    if (file.cacheable && file.users.size > 0 && (write || [...file.users.values()].includes(true))) {
      file.cacheable = false;
      for (const user of file.users.keys()) void world.send(server, user);
    }
    file.users.set(client, write);
    const hit = file.cacheable && file.cached.get(client) === file.version;
    if (write) file.version++;
    if (file.cacheable) file.cached.set(client, file.version);
    await world.send(server, client, hit ? 1 : FILE_TICKS);

    const writeThrough = write && !file.cacheable;
    await world.send(client, server, writeThrough ? FILE_TICKS : 1);
    if (write && !writeThrough) file.dirtyAt = client;
    file.users.delete(client);
    if (file.users.size === 0) file.cacheable = true;
    await world.send(server, client);
    return true;
  };
};
