import { availableParallelism, loadavg } from 'node:os';
import { join } from 'node:path';
import type { EventEmitter } from 'eventemitter3';
import { serveFtp } from '../../adapters/servers/ftp/index.js';
import { serveHttp } from '../../adapters/servers/http/index.js';
import type { ServedRequest } from '../../adapters/servers/settings.js';
import { diskStore } from '../../adapters/stores/disk/index.js';
import { tcpTransport } from '../../adapters/transports/tcp/index.js';
import type { Transport } from '../../core/adapters.js';
import { reasonOf } from '../../core/errors.js';
import type { Store } from '../../core/storage.js';
import { createDirectoryServer, createEdge, type Edge, type MountStatus } from '../../demand-delivery/index.js';
import type { NodeEvents } from '../../runtime/node-events.js';
import type { Config, Part } from './config.js';
import { describeCounters, describeMount, describeRequest, log, recurringWarnings } from './log.js';

interface Reporting {
  status(): { readonly mounts?: readonly MountStatus[] };
}

type WarningNode = Pick<EventEmitter<NodeEvents & { warning: (event: { message: string }) => void }>, 'on'>;

/** The parts of one `covey mirror` process. They close in the reverse of the order in which they started. */
export class Mirror {
  readonly #config: Config;
  readonly #started: { close(): Promise<void> }[] = [];
  readonly #nodes = new Map<string, Reporting>();

  constructor(config: Config) {
    this.#config = config;
  }

  /** Starts each part. If this fails, call `close` to stop those that have started. */
  async start(): Promise<void> {
    const transport = await this.#open(this.#config.transport, tcpTransport);
    const warn = recurringWarnings();
    transport.on('problem', (problem) => warn(problem.message));
    log('transport', `listening on ${transport.id}`);
    await this.#startDirectory(transport);
    const edge = await this.#startEdge(transport);
    if (edge) await this.#startServers(edge);
  }

  logStatus(): void {
    for (const [role, node] of this.#nodes) {
      const { mounts = [], ...counters } = node.status();
      log('status', `${role} ${describeCounters(counters)}`);
      for (const mount of mounts) if (mount.state !== 'ok') log('status', `${role} ${describeMount(mount)}`);
    }
  }

  /** A part that fails to close does not keep the others open. */
  async close(): Promise<void> {
    const failures: unknown[] = [];
    for (const part of this.#started.splice(0).reverse()) await part.close().catch((error) => failures.push(error));
    if (failures.length > 0) throw failures[0];
  }

  async #startDirectory(transport: Transport): Promise<void> {
    const { directory: part, node } = this.#config;
    if (!part) return;
    const store = await this.#store('directory');
    const directory = await this.#open(part, (own) => createDirectoryServer({ ...node, ...own, transport, store }));
    this.#watch('directory', directory);
    directory.on('poll', ({ mount, changes, failedListings }) => {
      if (changes + failedListings > 0) log('poll', `${mount} ${describeCounters({ changes, failedListings })}`);
    });
  }

  async #startEdge(transport: Transport): Promise<Edge | undefined> {
    const { edge: part, node } = this.#config;
    if (!part) return undefined;
    const store = await this.#store('edge');
    const directories = part.options.directories ?? [transport.id];
    const load = (): number => Math.round((100 * (loadavg()[0] ?? 0)) / availableParallelism()) / 100;
    const edge = await this.#open(part, (own) => createEdge({ ...node, ...own, transport, store, directories, load }));
    this.#watch('edge', edge);
    edge.on('stale', ({ stale }) => {
      if (stale) log('warning', `no directory server is in reach (${directories.join(', ')}). The tree may be old.`);
      else log('edge', 'the tree is current');
    });
    edge.on('fetched', ({ path, size, from = 'the origin' }) => {
      if (this.#config.log.requests) log('fetched', `${JSON.stringify(path)} ${size} from ${from}`);
    });
    return edge;
  }

  async #startServers(edge: Edge): Promise<void> {
    const { http, ftp } = this.#config;
    const logAs = (topic: string) => (request: ServedRequest) => {
      if (this.#config.log.requests || request.error !== undefined) log(topic, describeRequest(request));
    };
    if (http) {
      const server = await this.#open(http, (options) => serveHttp(edge, { ...options, onRequest: logAs('http') }));
      log('http', `listening on ${server.url}`);
    }
    if (ftp) {
      const server = await this.#open(ftp, (options) => serveFtp(edge, { ...options, onRequest: logAs('ftp') }));
      log('ftp', `listening on ${server.url}`);
    }
  }

  async #store(role: string): Promise<Store | undefined> {
    const { store } = this.#config;
    return store && this.#open(store, (folder) => diskStore(join(folder, role)));
  }

  #watch(role: string, node: Reporting): void {
    this.#nodes.set(role, node);
    (node as unknown as WarningNode)
      .on('warning', ({ message }) => log('warning', message))
      .on('error', (error) => log('error', reasonOf(error)))
      .on('peer', ({ peer, state }) => log(role, `peer ${peer} is ${state}`));
  }

  async #open<Options, Opened extends { close(): Promise<void> }>(
    { setting, options }: Part<Options>,
    open: (options: Options) => Opened | Promise<Opened>,
  ): Promise<Opened> {
    try {
      const opened = await open(options);
      this.#started.push(opened);
      return opened;
    } catch (error) {
      throw setting.blame(error);
    }
  }
}
