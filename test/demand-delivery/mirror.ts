// A simulated mirror network of real nodes. The benchmark and the fault scenario use it too, so it imports no vitest.
import { collectBytes } from '../../src/core/bytes.js';
import { CoveyError } from '../../src/core/errors.js';
import { seededRandom } from '../../src/core/hash.js';
import { createDirectoryServer } from '../../src/demand-delivery/index.js';
import { createEdgeWithPieces } from '../../src/demand-delivery/node/edge/create.js';
import { memoryStore } from '../../src/runtime/memory-store.js';
import { memoryOrigin } from '../../src/testing/memory-origin.js';
import { Simulation } from '../../src/testing/simulation.js';

export const LEASE_MS = 1000;
export const POLL_MS = 2000;
export const PIECE_BYTES = 1024;

/** Bytes that differ for each seed and at each place, so that any mix-up shows. */
export function content(size, seed = 1) {
  const random = seededRandom(seed);
  const bytes = new Uint8Array(size);
  for (let i = 0; i < size; i++) bytes[i] = random() * 256;
  return bytes;
}

/** An origin whose every chunk takes a while, and that counts the bodies that are open. */
export function paced(origin, wait) {
  const slow = {
    id: origin.id,
    open: 0,
    list: (path, options) => origin.list(path, options),
    stat: (path, options) => origin.stat(path, options),
    async read(path, options) {
      const file = await origin.read(path, options);
      return file && { info: file.info, body: chunks(file.body) };
    },
  };
  async function* chunks(body) {
    slow.open++;
    try {
      for await (const chunk of body) {
        await wait();
        yield chunk;
      }
    } finally {
      slow.open--;
    }
  }
  return slow;
}

/** As a web server reads a file that is being overwritten: it sends what is there, and notices only at the end. */
export function overwritable(origin, chunkBytes) {
  async function* chunks({ path, version }, start, end) {
    for (let offset = start; offset < end; offset += chunkBytes) {
      await origin.stat(path);
      const chunk = new Uint8Array(Math.min(chunkBytes, end - offset));
      chunk.set(origin.peek(path)?.data.subarray(offset, offset + chunk.length) ?? []);
      yield chunk;
    }
    if ((await origin.stat(path))?.version !== version) throw new CoveyError('CONFLICT', `${path} has changed.`);
  }
  const read = async (path, { start = 0, end = Number.POSITIVE_INFINITY }) => {
    const info = await origin.stat(path);
    return info && { info, body: chunks(info, start, Math.min(end, info.size)) };
  };
  return { id: origin.id, list: origin.list, stat: origin.stat, read };
}

export async function blobsOf(store, part = '/file/') {
  const blobs = [];
  for await (const blob of store.list('')) if (blob.key.includes(part)) blobs.push(blob);
  return blobs;
}

export async function storedContentBytes(store) {
  const pieces = (await blobsOf(store)).filter(({ key }) => !key.endsWith('manifest'));
  return pieces.reduce((sum, { size }) => sum + size, 0);
}

export class Mirror {
  nodes = {};
  stores = {};
  warnings = [];

  /** The origin is mounted at /pub. With `chunkMs`, each of its chunks takes that long. */
  constructor({ files = {}, chunkMs = 0, chunkBytes = 256, pieceBytes = PIECE_BYTES, ...simulation } = {}) {
    this.sim = new Simulation({ record: true, ...simulation });
    this.origin = memoryOrigin({ files, chunkBytes });
    this.paced = paced(this.origin, () => (chunkMs > 0 ? this.sim.sleep(chunkMs) : undefined));
    this.mounts = { '/pub': this.paced };
    this.pieceBytes = pieceBytes;
  }

  directory(id = 'dir', options = {}) {
    return this.#start(id, (base) => createDirectoryServer({ ...base, pollMs: POLL_MS, ...options }));
  }

  edge(id, options = {}) {
    this.stores[id] = options.store ?? this.stores[id] ?? memoryStore();
    const own = { directories: ['dir'], store: this.stores[id], ...options };
    return this.#start(id, (base) => createEdgeWithPieces({ ...base, ...own }, this.pieceBytes));
  }

  /** Starts a directory server and these edges, and lets them meet. */
  async start(edges, options = {}) {
    this.directory();
    for (const id of edges) this.edge(id, options);
    await this.settle();
    this.sim.forget();
    return this;
  }

  settle(durationMs = 200) {
    return this.sim.run(durationMs);
  }

  poll() {
    return this.sim.run(POLL_MS + 200);
  }

  async fetch(id, path, options) {
    const file = await this.nodes[id].read(path, options);
    return file && collectBytes(file.body);
  }

  read(id, path, options) {
    return this.sim.until(this.fetch(id, path, options));
  }

  async text(id, path) {
    const bytes = await this.read(id, path);
    return bytes && new TextDecoder().decode(bytes);
  }

  async names(id, path = '/pub') {
    return (await this.sim.until(this.nodes[id].list(path))).map((info) => info.path.split('/').at(-1));
  }

  /** Without the hellos and the transfers' own messages. */
  transcript() {
    return this.sim.transcript({ filter: ({ message }) => !/^(hello|transfer-(?!start))/.test(message.type) });
  }

  #start(id, create) {
    const host = this.sim.start(id);
    this.nodes[id] = host.adopt(create({ ...host.options, leaseMs: LEASE_MS, mounts: this.mounts }));
    this.nodes[id].on('warning', ({ message }) => this.warnings.push(`${id}: ${message}`));
    return this.nodes[id];
  }
}
