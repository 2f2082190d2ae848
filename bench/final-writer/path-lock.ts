import { FILE_TICKS, FILES, type Process, type System, type World } from './world.js';

/** A version within one site: its final writer, and the clients that have a valid copy. */
interface Group {
  readonly finalWriter: Process;
  readonly arrived: Promise<void>;
  readonly served: Set<Process>;
  readonly invalidated: Set<Process>;
}

interface SiteFile {
  group: Group | undefined;
  /** The last client of this site that had the file. It serves a request that an invalidation has crossed. */
  lastHolder: Process;
  /** The other site has a final writer. */
  shared: boolean;
  lock: Promise<void> | undefined;
}

/**
 * The paper's protocol with its section 4.3, for two sites. One server in the whole network is privileged. A close
 * elsewhere locks the file at its own server, for opens as well, until the privileged server has answered.
 *
 * The paper gives only an outline. `fixed` keeps the privilege in one place; `moving` hands it to each site that asks.
 */
export function pathLock(privilege: 'fixed' | 'moving'): System {
  return (world) => {
    const [first, second] = world.servers as [Process, Process];
    const across = (server: Process): Process => (server === first ? second : first);
    const tables = new Map(world.servers.map((server) => [server, tableOf(world, server)]));
    const at = (server: Process, file: number): SiteFile => tables.get(server)?.[file] as SiteFile;
    const caches = new Map(world.clients.map((client) => [client, new Map<number, Group>()]));
    let privileged: Process | undefined = first;

    function invalidate(server: Process, state: SiteFile, writer?: Process): void {
      const { group } = state;
      state.group = undefined;
      if (!group) return;
      const { finalWriter, served, invalidated } = group;
      void (finalWriter === writer ? Promise.resolve() : world.send(server, finalWriter)).then(async () => {
        await group.arrived;
        invalidated.add(finalWriter);
        for (const copy of served) {
          if (copy !== writer) void world.send(finalWriter, copy).then(() => invalidated.add(copy));
        }
      });
    }

    async function fetchFromAfar(client: Process, server: Process, file: number): Promise<void> {
      const far = at(across(server), file);
      await world.send(server, across(server));
      while (far.lock) await far.lock;
      far.shared = true;
      const holder = far.lastHolder;
      await world.send(across(server), holder);
      await world.send(holder, client, FILE_TICKS);
    }

    async function open(client: Process, server: Process, file: number): Promise<Group> {
      const state = at(server, file);
      await world.send(client, server);
      while (state.lock) await state.lock;
      const { group } = state;
      if (!group) {
        const fetched = groupOf(client, fetchFromAfar(client, server, file));
        Object.assign(state, { group: fetched, shared: true });
        await fetched.arrived;
        return fetched;
      }
      await world.send(server, group.finalWriter);
      group.served.add(client);
      await group.arrived;
      await world.send(group.finalWriter, client, FILE_TICKS);
      return group;
    }

    async function invalidateAfar(server: Process, file: number): Promise<void> {
      await world.send(server, across(server));
      invalidate(across(server), at(across(server), file));
      at(across(server), file).shared = true;
    }

    async function askPrivileged(server: Process, file: number): Promise<void> {
      await invalidateAfar(server, file);
      const handedOver = privilege === 'moving' && privileged === across(server);
      if (handedOver) privileged = undefined;
      await world.send(across(server), server);
      if (handedOver) privileged = server;
      at(server, file).lock = undefined;
    }

    async function close(client: Process, server: Process, file: number): Promise<Group> {
      const state = at(server, file);
      await world.send(client, server);
      while (state.lock) await state.lock;
      if (privileged !== server) {
        state.lock = askPrivileged(server, file);
        await state.lock;
      } else if (state.shared) void invalidateAfar(server, file);
      invalidate(server, state, client);
      const group = groupOf(client, Promise.resolve());
      Object.assign(state, { group, lastHolder: client, shared: false });
      await world.send(server, client);
      return group;
    }

    return async (client, file, write) => {
      const server = world.servers[client.site] as Process;
      const cache = caches.get(client) as Map<number, Group>;
      if (cache.get(file)?.invalidated.has(client) !== false) cache.set(file, await open(client, server, file));
      if (write) cache.set(file, await close(client, server, file));
      return true;
    };
  };
}

function groupOf(finalWriter: Process, arrived: Promise<void>): Group {
  return { finalWriter, arrived, served: new Set(), invalidated: new Set() };
}

function tableOf(world: World, server: Process): SiteFile[] {
  const near = world.clients.filter(({ site }) => site === server.site);
  return Array.from({ length: FILES }, (_, file) => {
    const lastHolder = near[(file >> 1) % near.length] as Process;
    const group = world.homeOf(file) === server ? groupOf(lastHolder, Promise.resolve()) : undefined;
    return { group, lastHolder, shared: !group, lock: undefined };
  });
}
