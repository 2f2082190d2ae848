import { FILE_TICKS, FILES, type Process, type System } from './world.js';

/**
 * AFS: whole files are cached under callbacks, so a hit sends nothing, and a close stores the file at its server.
 * In its favour, the server answers a store without waiting for the callbacks that it breaks.
 */
export const afs: System = (world) => {
  const files = Array.from({ length: FILES }, () => ({ callbacks: new Set<Process>(), cachedAt: new Set<Process>() }));
  return async (client, file, write) => {
    const server = world.homeOf(file);
    const { callbacks, cachedAt } = files[file] as (typeof files)[number];
    if (!cachedAt.has(client)) {
      await world.send(client, server);
      callbacks.add(client);
      await world.send(server, client, FILE_TICKS);
      cachedAt.add(client);
    }
    if (!write) return true;
    await world.send(client, server, FILE_TICKS);
    for (const other of callbacks) {
      if (other !== client) void world.send(server, other).then(() => cachedAt.delete(other));
    }
    callbacks.clear();
    callbacks.add(client);
    await world.send(server, client);
    cachedAt.add(client);
    return true;
  };
};
