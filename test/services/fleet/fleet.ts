import { setTimeout as delay } from 'node:timers/promises';
import { bundled } from '../../support/bundle.js';
import { startProgram } from '../../support/programs.js';
import { startEtcd, startRedis } from '../../support/servers.js';
import { Source } from './source.js';

export const LEASE_MS = 4000;
export const SIZE = 5;
/** The keys under load. Even ones are written through the cache; odd ones are changed at the source and invalidated. */
export const KEYS = Array.from({ length: 100 }, (_, i) => `key:${i}`);
const READERS_PER_NODE = 3;
const WRITERS_PER_NODE = 2;
const PATIENCE_MS = 60_000;

export async function until(what, condition) {
  const deadline = performance.now() + PATIENCE_MS;
  while (!(await condition())) {
    if (performance.now() > deadline) throw new Error(`Gave up waiting until ${what}.`);
    await delay(50);
  }
}

/** Five processes, their membership engine and their source, with a steady load on each process. */
export class Fleet {
  source = new Source();
  nodes = [];
  counts = { hits: 0, writes: 0 };
  failedCalls = [];
  /** The `error` events of all nodes. */
  complaints = [];
  #programs = [];
  #stopped = false;

  constructor(engineName) {
    this.engineName = engineName;
  }

  async start() {
    this.engine = await (this.engineName === 'etcd' ? startEtcd() : startRedis({ durable: true }));
    await Promise.all(Array.from({ length: SIZE }, (_, index) => this.startNode(index)));
    await this.whole();
  }

  /** Port 0 gives the node a new id. The load starts at once, before the node has joined. */
  async startNode(index, port = 0) {
    const program = await startProgram(await bundled('member'), {
      load: (key) => this.source.load(key),
      write: (key, value, fence) => this.source.write(key, value, fence),
      complain: (text) => this.complaints.push(text),
    });
    this.#programs.push(program);
    if (this.#stopped) return program.kill();
    const settings = { engine: this.engineName, enginePort: this.engine.port, port, leaseMs: LEASE_MS };
    const id = await program.call('open', settings);
    const node = { id, port: Number(id.split(':')[1]), program, call: program.call, loaded: true };
    const repeat = async (pauseMs, step) => {
      while (node.loaded && program.running) {
        await step(KEYS[Math.floor(Math.random() * KEYS.length)]);
        await delay(pauseMs * 2 * Math.random());
      }
    };
    node.lanes = [
      ...Array.from({ length: READERS_PER_NODE }, () => repeat(30, (key) => this.read(node, key))),
      ...Array.from({ length: WRITERS_PER_NODE }, () => repeat(300, (key) => this.write(node, key))),
    ];
    this.nodes[index] = node;
  }

  /** Takes a node out of service as a load balancer would: no new calls, and those under way finish. */
  async drain(node) {
    node.loaded = false;
    await Promise.all(node.lanes);
  }

  /** Waits until each node has a lease from each of the others. */
  whole() {
    const knowsAll = async (node) => {
      const { peers } = await node.call('stats');
      const ready = peers.filter(({ state, leaseLeftMs }) => state === 'ready' && leaseLeftMs > 0);
      return (
        peers.length === SIZE - 1 && this.nodes.every((one) => one === node || ready.some(({ id }) => id === one.id))
      );
    };
    return until('the fleet is whole', async () => (await Promise.all(this.nodes.map(knowsAll))).every(Boolean));
  }

  /** Tries the node's memory first, so that hits can be counted even on a node that is then killed. */
  async read(node, key) {
    await this.#attempt(node, key, async () => {
      for (const method of ['getCached', 'get']) {
        const startedAt = performance.now();
        const value = await node.call(method, key);
        if (value === undefined && method === 'getCached') continue;
        if (method === 'getCached') this.counts.hits++;
        return this.source.served(node.id, key, value, startedAt);
      }
    });
  }

  /** Resolves to whether the write was reported as done. */
  async write(node, key) {
    const value = this.source.newValue();
    const through = KEYS.indexOf(key) % 2 === 0;
    if (!through) this.source.write(key, value);
    const done = await this.#attempt(node, key, () => node.call(through ? 'set' : 'invalidate', key, value));
    if (!done) return false;
    this.source.done(key, value);
    this.counts.writes++;
    return true;
  }

  async stop() {
    this.#stopped = true;
    await Promise.all(this.#programs.map((program) => program.kill()));
    await this.engine?.stop();
  }

  async #attempt(node, key, call) {
    try {
      await call();
      return true;
    } catch (error) {
      this.failedCalls.push(`${key} on ${node.id}: ${error.message}`);
      return false;
    }
  }
}
