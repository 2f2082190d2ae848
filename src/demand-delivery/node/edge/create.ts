import type { Abortable, NodeId } from '../../../core/adapters.js';
import { checkSignal } from '../../../core/arguments.js';
import { checkRange } from '../../../core/blobs.js';
import { closedError, reasonOf } from '../../../core/errors.js';
import { checkPath } from '../../../core/paths.js';
import type { ByteRange, FileInfo, Origin } from '../../../core/storage.js';
import { keyPrefix } from '../../../core/stores.js';
import { outsideCalls } from '../../../runtime/call-context.js';
import { legacyDriver } from '../../../runtime/driver.js';
import { commonEvents, NodeService, reportError } from '../../../runtime/legacy-node.js';
import { Transfers } from '../../../runtime/transfers.js';
import type { Edge, EdgeEvents, EdgeOptions, EdgeStatus, RankedEdge } from '../../api.js';
import { PIECE_BYTES } from '../../machine/digests.js';
import type { EdgeCommand, EdgeEffect } from '../../machine/edge/inputs.js';
import { DemandDelivery } from '../../machine/edge/machine.js';
import { codec, type MirrorMessage } from '../../messages.js';
import { mountIds } from '../mounts.js';
import { TreeJournal } from '../tree-journal.js';
import { ClientRead, type ReadHost } from './client-read.js';
import type { ContentContext, EdgeDriver } from './content-context.js';
import { ExactSizes } from './exact-sizes.js';
import { Fills } from './fills.js';
import { type EdgeSettings, edgeSettings } from './options.js';
import { PieceStore } from './piece-store.js';
import { streamCopy, streamFill } from './serving.js';

/** Starts an edge: it shows the whole tree at once, and fetches each file when it is first read. */
export function createEdge(options: EdgeOptions): Edge {
  return createEdgeWithPieces(options, PIECE_BYTES);
}

/** Lets simulations reach every path with small files. */
export function createEdgeWithPieces(options: EdgeOptions, pieceBytes: number): Edge {
  return new EdgeNode(edgeSettings(options), pieceBytes);
}

class EdgeNode extends NodeService<EdgeEvents> implements Edge {
  readonly id: string;
  readonly #settings: EdgeSettings;
  readonly #machine: DemandDelivery;
  readonly #driver: EdgeDriver;
  readonly #transfers: Transfers<MirrorMessage>;
  readonly #context: ContentContext;
  readonly #fills: Fills;
  readonly #readHost: ReadHost;
  readonly #journal: TreeJournal;
  readonly #exactSizes: ExactSizes;
  /** Transfers that have begun, until their fetches take them over. */
  readonly #offers = new Map<string, AsyncIterator<Uint8Array>>();
  readonly #started: Promise<void>;

  constructor(settings: EdgeSettings, pieceBytes: number) {
    super();
    const { name, store, clock, mounts, timeoutMs } = settings;
    const prefix = keyPrefix('edge', name);
    const warn = (message: string): void => void this.emit('warning', { message });
    const machine = new DemandDelivery({ ...settings, mounts: mountIds(mounts) });
    this.id = `covey-mirror:${encodeURIComponent(name)}`;
    this.#settings = settings;
    this.#machine = machine;
    this.#driver = legacyDriver<MirrorMessage, EdgeCommand, EdgeEffect>({
      settings,
      kind: 'edge',
      codec,
      machine,
      events: commonEvents<EdgeEvents>(this),
      perform: (effect) => this.#perform(effect),
    });
    this.#transfers = new Transfers<MirrorMessage>(this.#driver, codec, (from, header, transfer) => {
      const body = this.#transfers.take(transfer);
      if (header.type !== 'file') return void body.return?.();
      this.#offers.set(`${header.id} ${from}`, body);
      this.#driver.input({ type: 'offered', from, request: header.id });
    });
    this.#context = {
      driver: this.#driver,
      pieceStore: new PieceStore({ store, prefix, pieceBytes, warn }),
      clock,
      timeoutMs,
      pieceBytes,
      counters: { hits: 0, misses: 0, originFetches: 0, originBytes: 0, peerFetches: 0, peerBytes: 0 },
      copyOf: (path, version) => machine.copyOf(clock.now(), path, version),
      takeTransfer: (from, request) => this.#takeOffer(from, request),
      onFetched: (event) => void this.emit('fetched', event),
      warn,
    };
    this.#fills = new Fills(this.#context, mounts, settings.maxBytes);
    this.#readHost = { context: this.#context, fills: this.#fills, reads: new Set() };
    this.#journal = new TreeJournal({ store, prefix, label: '', current: () => machine.snapshot(), warn });
    this.#exactSizes = new ExactSizes(mounts, clock, settings.leaseMs);
    this.#started = outsideCalls(() => this.#start());
  }

  async list(path: string, options?: Abortable): Promise<readonly FileInfo[]> {
    await this.#awaitTree(path, options);
    return this.#machine.list(path);
  }

  async stat(path: string, options?: Abortable): Promise<FileInfo | undefined> {
    await this.#awaitTree(path, options);
    const listed = this.#machine.lookUp(path);
    if (listed?.kind !== 'file' || this.#machine.mountConflict(path)) return listed;
    const exact = this.#machine.exactInfo(this.#settings.clock.now(), listed);
    if (exact) return exact;
    const info = await unlessAborted(this.#exactSizes.of(listed), options?.signal);
    if (this.#driver.closed) throw closedError();
    return { ...info };
  }

  async read(path: string, options?: Abortable & ByteRange): ReturnType<Origin['read']> {
    const range = checkRange(options);
    await this.#awaitTree(path, options);
    this.#checkCall(options);
    const listed = this.#machine.lookUp(path);
    if (listed?.kind !== 'file') return undefined;
    const conflict = this.#machine.mountConflict(path);
    if (conflict) throw conflict;
    return new ClientRead(this.#readHost, listed, range, options?.signal).open();
  }

  edges(): readonly RankedEdge[] {
    return this.#machine.edges(this.#readHost.reads.size, this.#load());
  }

  status(): EdgeStatus {
    return { ...this.#machine.status(), users: this.#readHost.reads.size, ...this.#context.counters };
  }

  protected async shutDown(): Promise<void> {
    this.#transfers.close();
    this.#driver.close();
    for (const read of this.#readHost.reads) read.fail(closedError());
    this.#exactSizes.close();
    await Promise.all([this.#fills.close(), this.#started, this.#journal.flush()]);
    await this.#context.pieceStore.settled();
  }

  async #start(): Promise<void> {
    const stored = await this.#journal.load();
    const { copies, lastId } = await this.#context.pieceStore.load().catch((error) => {
      this.#context.warn(`The store could not be listed, so the edge starts empty: ${reasonOf(error)}`);
      // Far from any id that may be in use.
      return { copies: [], lastId: Math.floor(this.#settings.random() * 2 ** 48) };
    });
    this.#fills.lastId = lastId;
    this.#driver.input({ type: 'start', stored, copies });
  }

  async #awaitTree(path: string, options: Abortable | undefined): Promise<void> {
    checkPath(path);
    this.#checkCall(options);
    if (!this.#machine.ready) await this.#driver.legacyCall(options, (call) => ({ type: 'await-tree', call }));
  }

  #checkCall(options: Abortable | undefined): void {
    checkSignal(options?.signal);
    if (this.#driver.closed) throw closedError();
  }

  #perform(effect: EdgeEffect): void {
    if (effect.type === 'serve') this.#serve(effect);
    else if (effect.type === 'decline') void this.#takeOffer(effect.from, effect.request)?.return?.();
    else if (effect.type === 'erase') this.#context.pieceStore.erase(effect.fetch, effect.size);
    else if (effect.type === 'save-tree') this.#journal.save(effect.update);
    else if (effect.type === 'prefetch') void this.#prefetch(effect.info);
    else if (effect.type === 'staleness') this.emit('stale', { stale: effect.stale });
    else this.#driver.input({ type: 'sampled', users: this.#readHost.reads.size, load: this.#load() });
  }

  #serve({ to, request, fetch, copy }: Extract<EdgeEffect, { type: 'serve' }>): void {
    const body = copy ? streamCopy(this.#context, copy, request) : streamFill(this.#fills.get(fetch), request);
    // The other edge sees the failure too, and turns to its next source.
    this.#transfers.send(to, { type: 'file', id: request.id, path: request.path }, body).catch(() => {});
  }

  async #prefetch(info: FileInfo): Promise<void> {
    try {
      const fill = this.#fills.shared(info, { offset: 0, end: Number.POSITIVE_INFINITY });
      fill.prefetching = true;
      await fill.ended;
      await fill.described();
    } catch (error) {
      if (!this.#driver.closed) this.#context.warn(`A prefetch failed: ${reasonOf(error)}`);
    }
    this.#driver.input({ type: 'prefetch-ended', path: info.path });
  }

  #takeOffer(from: NodeId, request: number): AsyncIterator<Uint8Array> | undefined {
    const body = this.#offers.get(`${request} ${from}`);
    this.#offers.delete(`${request} ${from}`);
    return body;
  }

  #load(): number {
    try {
      return Number(this.#settings.load()) || 0;
    } catch (error) {
      reportError<EdgeEvents>(this, error);
      return 0;
    }
  }
}

/** Stops waiting for `work`, which others may share. */
function unlessAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal?.reason);
    signal?.throwIfAborted();
    signal?.addEventListener('abort', abort);
    void work.then(resolve, reject).finally(() => signal?.removeEventListener('abort', abort));
  });
}
