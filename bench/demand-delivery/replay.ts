import { hashText } from '../../src/core/hash.js';
import { createDirectoryServer, createEdge } from '../../src/demand-delivery/index.js';
import { memoryOrigin } from '../../src/testing/memory-origin.js';
import { Simulation } from '../../src/testing/simulation.js';
import type { Log } from './log.js';

export const EDGES = 5;
const LEASE_MS = 120_000;

export interface Outcome {
  /** As the origin counts them. */
  readonly originBytes: number;
  /** File content on all five machines at the end. */
  readonly diskBytes: number;
  /** Of the files that were fetched, the share that came from another edge. */
  readonly peerShare: number;
}

function edgeOf(client: string): number {
  return (hashText(client) >>> 0) % EDGES;
}

export function distinctBytes({ requests, sizes }: Log): number {
  return sum([...new Set(requests.map(({ file }) => file))].map((file) => sizes[file] ?? 0));
}

/** Real edges and a real directory server, 10 ms apart in virtual time. Each request is made at its logged time. */
export async function replay(log: Log, maxBytes: number): Promise<Outcome> {
  const simulation = new Simulation({ invariants: false, network: { latencyMs: 10 } });
  const origin = memoryOrigin();
  for (const [file, size] of log.sizes.entries()) origin.put(`/${file}`, new Uint8Array(size).fill(file));
  const common = { leaseMs: LEASE_MS, mounts: { '/': origin } };
  const server = simulation.start('directory');
  server.adopt(createDirectoryServer({ ...server.options, ...common, pollMs: 3_600_000 }));
  const edges = Array.from({ length: EDGES }, (_, index) => {
    const host = simulation.start(`edge-${index}`);
    return host.adopt(createEdge({ ...host.options, ...common, directories: ['directory'], maxBytes }));
  });
  await simulation.run(1000);

  const download = async ({ client, file }: Log['requests'][number]): Promise<void> => {
    let size = 0;
    for await (const chunk of (await edges[edgeOf(client)]?.read(`/${file}`))?.body ?? []) size += chunk.length;
    if (size !== log.sizes[file]) throw new Error(`File ${file} came with ${size} bytes, not ${log.sizes[file]}.`);
  };
  const zeroMs = simulation.now - (log.requests[0]?.atMs ?? 0);
  const downloads: Promise<void>[] = [];
  for (const request of log.requests) {
    await simulation.run(Math.max(0, zeroMs + request.atMs - simulation.now));
    downloads.push(download(request).catch((error) => simulation.fail(error)));
  }
  await simulation.until(Promise.all(downloads));

  const statuses = edges.map((edge) => edge.status());
  const fromPeers = sum(statuses.map(({ peerFetches }) => peerFetches));
  return {
    originBytes: origin.counts.bytesRead,
    diskBytes: sum(statuses.map(({ bytes }) => bytes)),
    peerShare: fromPeers / (fromPeers + origin.counts.reads),
  };
}

/** A model: each mirror copies the whole tree once. */
export function fullMirrors({ sizes }: Log): Outcome {
  return { originBytes: EDGES * sum(sizes), diskBytes: EDGES * sum(sizes), peerShare: 0 };
}

/** A model: each proxy is an LRU cache of whole files, and knows nothing of the others. */
export function separateProxies({ requests, sizes }: Log, maxBytes: number): Outcome {
  const proxies = Array.from({ length: EDGES }, () => ({ files: new Set<number>(), bytes: 0 }));
  let originBytes = 0;
  for (const { client, file } of requests) {
    const proxy = proxies[edgeOf(client)];
    const size = sizes[file] ?? 0;
    if (!proxy?.files.delete(file)) {
      originBytes += size;
      if (!proxy || size > maxBytes) continue;
      proxy.bytes += size;
    }
    proxy.files.add(file);
    for (const oldest of proxy.files) {
      if (proxy.bytes <= maxBytes) break;
      proxy.files.delete(oldest);
      proxy.bytes -= sizes[oldest] ?? 0;
    }
  }
  return { originBytes, diskBytes: sum(proxies.map(({ bytes }) => bytes)), peerShare: 0 };
}

function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}
