import type { Abortable } from '../../../core/adapters.js';
import { checkCallOptions } from '../../../core/arguments.js';
import { READ_OPTIONS } from '../../../core/blobs.js';
import { cancelStream } from '../../../core/bytes.js';
import { closedError, hasCode, reasonOf } from '../../../core/errors.js';
import type { ByteRange, FileInfo, Origin } from '../../../core/storage.js';
import { keyPrefix } from '../../../core/stores.js';
import { NodeService } from '../../../runtime/node.js';
import { Transfers } from '../../../runtime/transfers.js';
import type { Edge, EdgeEvents, EdgeOptions } from '../../api.js';
import { PIECE_BYTES } from '../../limits.js';
import type { EdgeCommand } from '../../machine/edge/inputs.js';
import { DemandDelivery } from '../../machine/edge/machine.js';
import type { EdgeEffect, EdgeResults, Task } from '../../machine/edge/outputs.js';
import type { EdgeStatus, RankedEdge } from '../../machine/status.js';
import { codec, type MirrorMessage } from '../../messages.js';
import { TreeJournal } from '../tree-journal.js';
import type { ContentContext } from './content-context.js';
import { ContentTasks } from './content-tasks.js';
import { type EdgeSettings, edgeSettings } from './options.js';
import { PieceStore } from './piece-store.js';
import { streamCopy, streamFetch } from './serving.js';

interface EdgeProtocol {
  message: MirrorMessage;
  command: EdgeCommand;
  effect: EdgeEffect;
  results: EdgeResults;
}

/** Starts an edge: it shows the whole tree at once, and fetches each file when it is first read. */
export function createEdge(options: EdgeOptions): Edge {
  return createEdgeWithPieces(options, PIECE_BYTES);
}

/** Lets simulations reach every path with small files. */
export function createEdgeWithPieces(options: EdgeOptions, pieceBytes: number): Edge {
  return new EdgeNode(edgeSettings(options), pieceBytes);
}

class EdgeNode extends NodeService<EdgeEvents, EdgeProtocol> implements Edge {
  readonly id: string;
  readonly #settings: EdgeSettings;
  readonly #machine: DemandDelivery;
  readonly #context: ContentContext;
  readonly #content: ContentTasks;
  readonly #journal: TreeJournal;
  readonly #warn = (message: string): void => void this.emit('warning', { message });

  constructor(settings: EdgeSettings, pieceBytes: number) {
    const machine = new DemandDelivery({ ...settings.machine, pieceBytes });
    super({ settings, codec, machine });
    const { name, store, clock, mounts } = settings;
    const { driver } = this;
    const prefix = keyPrefix('edge', name);
    const warn = this.#warn;
    const transfers = new Transfers<MirrorMessage>(driver, codec, (from, header, transfer) => {
      if (header.type === 'file') driver.input({ type: 'offered', from, request: header.id, transfer });
      else transfers.refuse(transfer);
    });
    const pieceStore = new PieceStore({ store, prefix, pieceBytes, warn });
    const counters = { originFetches: 0, originBytes: 0, peerFetches: 0, peerBytes: 0 };
    this.id = `covey-mirror:${encodeURIComponent(name)}`;
    this.#settings = settings;
    this.#machine = machine;
    this.#context = { driver, transfers, pieceStore, clock, pieceBytes, counters };
    this.#content = new ContentTasks(this.#context, mounts, settings.timeoutMs);
    this.#journal = new TreeJournal({ store, prefix, label: '', current: () => machine.snapshot(), warn });
    // Calls go straight to the driver. The machine holds them back until it has a tree, and limits that wait.
    this.start(() => this.#loadStore());
  }

  async list(path: string, options?: Abortable): Promise<readonly FileInfo[]> {
    checkCallOptions('list', options);
    return this.driver.call(options, (call) => ({ type: 'list', call, path }));
  }

  /** An edge's versions are those of its origins, so it has no use for `known`. */
  async probe(path: string, options?: Abortable): Promise<FileInfo | undefined> {
    checkCallOptions('probe', options, ['signal', 'known']);
    return this.driver.call(options, (call) => ({ type: 'stat', call, path }));
  }

  async stat(path: string, options?: Abortable): Promise<FileInfo | undefined> {
    checkCallOptions('stat', options);
    const info = await this.probe(path, options);
    if (!info?.provisional) return info;
    // Only the content tells. The fetch goes on into the store, so the read that usually follows costs nothing more.
    try {
      const file = await this.read(path, options);
      cancelStream(file?.body[Symbol.asyncIterator]());
      return file?.info;
    } catch (error) {
      if (hasCode(error, 'UNAVAILABLE', 'FORBIDDEN')) return info;
      throw error;
    }
  }

  async refresh(path: string, options?: Abortable): Promise<void> {
    checkCallOptions('refresh', options);
    await this.driver.call(options, (call) => ({ type: 'refresh', call, path }));
  }

  async purge(path: string, options?: Abortable): Promise<void> {
    checkCallOptions('purge', options);
    await this.driver.call(options, (call) => ({ type: 'purge', call, path }));
  }

  async read(path: string, options?: Abortable & ByteRange): ReturnType<Origin['read']> {
    checkCallOptions('read', options, [...READ_OPTIONS, 'known']);
    const { signal, start, end } = options ?? {};
    return this.#content.newRead(signal).open((call) => ({ type: 'open', call, path, start, end }));
  }

  edges(): readonly RankedEdge[] {
    return this.#machine.edges(this.#content.users, this.#load());
  }

  status(): EdgeStatus {
    const { users } = this.#content;
    const machine = this.#machine;
    return { ...machine.status(), users, ...machine.stats(), ...this.#context.counters, mounts: machine.health() };
  }

  protected async shutDown(): Promise<void> {
    this.#context.transfers.close();
    this.driver.close();
    await Promise.allSettled([this.#content.close(closedError()), this.started, this.#journal.flush()]);
    await this.#context.pieceStore.settled();
  }

  protected perform(effect: EdgeEffect): void {
    switch (effect.type) {
      case 'serve':
        this.#serve(effect);
        break;
      case 'decline':
        if (effect.transfer !== undefined) this.#context.transfers.refuse(effect.transfer);
        break;
      case 'erase':
        this.#context.pieceStore.erase(effect.fetch, effect.size);
        break;
      case 'save-tree':
        this.#journal.save(effect.update);
        break;
      case 'prefetch':
        this.driver.input({ type: 'begin-prefetch', info: effect.info });
        break;
      case 'sample':
        this.driver.input({ type: 'sampled', users: this.#content.users, load: this.#load() });
        break;
      case 'staleness':
        this.emit('stale', { stale: effect.stale });
        break;
      case 'fetched':
        this.emit('fetched', { path: effect.path, size: effect.size, from: effect.from });
        break;
      case 'warning':
        this.#warn(effect.message);
        break;
      // What is left is an `EdgeTask`, or this would not compile.
      default:
        this.#content.perform(effect);
    }
  }

  async #loadStore(): Promise<void> {
    const stored = await this.#journal.load();
    const { copies, lastId } = await this.#context.pieceStore.load().catch((error) => {
      this.#warn(`The store could not be listed, so the edge starts empty: ${reasonOf(error)}`);
      // The ids in the store are unknown, so new ones begin at a random number that is far from them.
      return { copies: [], lastId: this.#settings.nonce() };
    });
    this.driver.input({ type: 'start', stored, copies, lastId });
  }

  #serve({ to, request, fetch, copy }: Task<'serve'>): void {
    const { id, path, start } = request;
    const isHeld = (): boolean =>
      copy !== undefined && this.#machine.copyOf(this.#settings.clock.now(), path, copy.info.version) === copy;
    const body = copy
      ? streamCopy(this.#context, copy, request, { isHeld, warn: this.#warn })
      : streamFetch(this.#content.newRead(), fetch, start);
    // If the transfer fails, the other edge sees that too, and turns to its next source.
    this.#context.transfers.send(to, { type: 'file', id, path }, body).catch(() => undefined);
  }

  #load(): number {
    try {
      return Number(this.#settings.load()) || 0;
    } catch (error) {
      this.report(error);
      return 0;
    }
  }
}
