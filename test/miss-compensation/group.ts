import { createOfflineCache, createSessionServer, memoryStore } from 'covey-cache';
import { collectBytes } from '../../src/core/bytes.js';
import { memoryOrigin } from '../../src/testing/memory-origin.js';
import { Simulation } from '../../src/testing/simulation.js';

export const bytes = (text) => new TextEncoder().encode(text);
export const text = (data) => data && new TextDecoder().decode(data);
export const NEVER = new Promise(() => {});

export async function keysOf(store, prefix = '') {
  const keys = [];
  for await (const { key } of store.list(prefix)) keys.push(key);
  return keys.sort();
}

/** An origin, a session server "s" and caches in virtual time. Each call on a cache lets time pass until it ends. */
export function group(files = {}, simulationOptions = {}) {
  const simulation = new Simulation({ record: true, ...simulationOptions });
  const origin = memoryOrigin({ files, wallTime: () => simulation.now });
  const stores = new Map();
  const startServer = () => createSessionServer({ ...simulation.start('s').options, leaseMs: 1000 });
  const server = startServer();

  /** Starts a cache, or starts it again on the store that it had. */
  async function start(id, options = {}) {
    const store = options.store ?? stores.get(id) ?? memoryStore();
    stores.set(id, store);
    const host = simulation.start(id);
    const node = createOfflineCache({ ...host.options, leaseMs: 1000, sessionServer: 's', origin, store, ...options });
    const errors = [];
    node.on('error', (error) => (options.store ? errors.push(error) : simulation.fail(error)));
    const member = { node, store, errors };
    const calls = ['hoard', 'unhoard', 'readFile', 'remove', 'list', 'inspect', 'reintegrate', 'conflicts'];
    for (const name of [...calls, 'resolveConflict', 'importBundle', 'close', 'stat', 'rename']) {
      member[name] = (...args) => simulation.until(node[name](...args));
    }
    member.read = async (path) => text(await member.readFile(path));
    member.write = (path, content) => simulation.until(node.writeFile(path, bytes(content)));
    member.names = async (...args) => (await member.list(...args)).map(({ path }) => path);
    member.bundle = (...args) => simulation.until(collectBytes(node.exportBundle(...args)));
    await simulation.run(20);
    return member;
  }

  const transcript = () => simulation.transcript({ filter: ({ message }) => !message.type.startsWith('transfer-') });
  return { simulation, origin, server, start, startServer, transcript };
}
