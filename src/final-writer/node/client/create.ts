import type { EventEmitter } from 'eventemitter3';
import { sha256 } from '#sha256';
import type { Abortable, NodeId } from '../../../core/adapters.js';
import { checkBoolean, checkCallOptions, invalid } from '../../../core/arguments.js';
import { assertNever } from '../../../core/assert.js';
import { toHex } from '../../../core/bytes.js';
import { closedError, hasCode } from '../../../core/errors.js';
import { checkPath } from '../../../core/paths.js';
import type { PeerId } from '../../../core/peer.js';
import type { FileInfo } from '../../../core/storage.js';
import { isStoreFull } from '../../../core/stores.js';
import { NodeService } from '../../../runtime/node.js';
import { Transfers } from '../../../runtime/transfers.js';
import type { FileClient, FileClientEvents, FileClientOptions, FileConflict, OpenFile } from '../../api.js';
import { MAX_DIGESTED_BYTES } from '../../limits.js';
import type { FileCopy, FinalWriterCommand } from '../../machine/client/inputs.js';
import { FinalWriter } from '../../machine/client/machine.js';
import type {
  CloseResult,
  FileSnapshot,
  FinalWriterEffect,
  FinalWriterResults,
  FinalWriterTask,
} from '../../machine/client/outputs.js';
import type { FinalWriterMessage } from '../../messages.js';
import { exists, labelOf } from '../../version.js';
import { codec } from '../../wire.js';
import { TimedStore } from '../timed-store.js';
import { type ConflictCalls, ConflictDesk } from './conflict-calls.js';
import { ContentFlow } from './content-flow.js';
import { CopyStore } from './copy-store.js';
import { type Basis, BLIND } from './file-calls.js';
import { removeTree, rename, stat } from './folders.js';
import { IdRecord } from './id-record.js';
import { FileHandle, snapshot } from './open-file.js';
import { type ClientSetup, checkClientOptions } from './options.js';

type EventName = EventEmitter.EventNames<FileClientEvents>;
type Listener<Name extends EventName> = EventEmitter.EventListener<FileClientEvents, Name>;

interface ClientProtocol {
  message: FinalWriterMessage;
  command: FinalWriterCommand;
  effect: FinalWriterEffect;
  results: FinalWriterResults;
}

/** Starts a client of the site whose server is `options.server`. */
export function createFileClient(options: FileClientOptions): FileClient {
  return new ClientNode(checkClientOptions(options));
}

class ClientNode extends NodeService<FileClientEvents, ClientProtocol> implements FileClient {
  readonly #machine: FinalWriter;
  readonly #store: CopyStore;
  readonly #ids: IdRecord;
  readonly #ownsStore: boolean;
  readonly #flow: ContentFlow;
  readonly #desk = new ConflictDesk();

  constructor(setup: ClientSetup) {
    const machine = new FinalWriter(setup.machine);
    super({ settings: setup.node, codec, machine });
    this.#machine = machine;
    this.#ownsStore = setup.ownsStore;
    const { clock, timeoutMs, name, id } = setup.node;
    const store = new TimedStore(setup.store, clock, timeoutMs);
    this.#store = new CopyStore(store, name, () => this.#ids.erase());
    this.#ids = new IdRecord(store, name, id);
    const transfers = new Transfers<FinalWriterMessage>(this.driver, codec, (from, header, transfer) =>
      this.#onTransfer(from, header, transfer),
    );
    this.#flow = new ContentFlow(transfers, this.#store, clock, timeoutMs);
    this.start(() => this.#scanStore());
  }

  async open(path: string, options?: Abortable): Promise<OpenFile> {
    checkCallOptions('open', options);
    const { version, data } = await this.#open(path, options);
    return new FileHandle(path, data, async (written, closeOptions) =>
      this.#write(path, snapshot(path, written), { blind: false, base: version }, closeOptions),
    );
  }

  async readFile(path: string, options?: Abortable): Promise<Uint8Array | undefined> {
    checkCallOptions('readFile', options);
    return (await this.#open(path, options)).data;
  }

  async writeFile(path: string, data: Uint8Array, options?: Abortable): Promise<CloseResult> {
    checkCallOptions('writeFile', options);
    return this.#write(checkFilePath(path), snapshot(path, data), BLIND, options);
  }

  async remove(path: string, options?: Abortable & { recursive?: boolean }): Promise<CloseResult> {
    checkCallOptions('remove', options, ['signal', 'recursive']);
    checkFilePath(path);
    if (checkBoolean('recursive', options?.recursive ?? false)) return removeTree(this.#callsFor(options), path);
    return this.#write(path, undefined, BLIND, options);
  }

  async rename(from: string, to: string, options?: Abortable): Promise<CloseResult> {
    checkCallOptions('rename', options);
    return rename(this.#callsFor(options), checkFilePath(from, 'from'), checkFilePath(to, 'to'));
  }

  async stat(path: string, options?: Abortable): Promise<FileInfo | undefined> {
    checkCallOptions('stat', options);
    if (this.closing) throw closedError();
    return stat(this.#callsFor(options), checkPath(path));
  }

  async conflicts(options?: Abortable): Promise<readonly FileConflict[]> {
    checkCallOptions('conflicts', options);
    return this.#desk.list(this.#callsFor(options));
  }

  async resolveConflict(
    path: string,
    keep: 'mine' | 'theirs' | Uint8Array,
    options?: Abortable & { version?: string },
  ): Promise<void> {
    checkCallOptions('resolveConflict', options, ['signal', 'version']);
    checkFilePath(path);
    const isSide = keep === 'mine' || keep === 'theirs';
    if (!isSide && !(keep instanceof Uint8Array)) throw invalid('keep', '"mine", "theirs" or a Uint8Array', keep);
    const version = options?.version;
    if (version !== undefined && typeof version !== 'string') throw invalid('version', 'that of a conflict', version);
    await this.#desk.resolve(this.#callsFor(options), path, isSide ? keep : snapshot(path, keep), version);
  }

  async list(path: string, options?: Abortable): Promise<readonly FileInfo[]> {
    checkCallOptions('list', options);
    checkPath(path);
    return this.call(options, (call) => ({ type: 'list', call, path }));
  }

  stats(): { files: number; keptFiles: number; bytes: number } {
    return this.#machine.stats();
  }

  override on<Name extends EventName>(event: Name, listener: Listener<Name>, context?: unknown): this {
    if (event === 'change') this.driver.input({ type: 'watch' });
    return super.on(event, listener, context);
  }

  override once<Name extends EventName>(event: Name, listener: Listener<Name>, context?: unknown): this {
    if (event === 'change') this.driver.input({ type: 'watch' });
    return super.once(event, listener, context);
  }

  protected async shutDown(): Promise<void> {
    const paths = await this.started
      .then(() => this.driver.call(undefined, (call) => ({ type: 'leave', call, forGood: this.#ownsStore })))
      .catch(() => []);
    if (paths.length > 0) this.emit('stranded', { paths });
    this.#flow.close(closedError());
    this.driver.close();
    await Promise.all([this.#store.idle(), this.#ids.idle()]);
  }

  protected perform(effect: FinalWriterEffect): void {
    switch (effect.type) {
      case 'save':
      case 'mark':
      case 'load':
      case 'transmit':
      case 'receive':
        this.#answer(effect);
        break;
      case 'refuse':
        this.#flow.refuse(effect.transfer);
        break;
      case 'discard':
        if (effect.damaged) this.#store.setAside(effect.copy);
        else this.#store.discard(effect.copy).catch((error: unknown) => this.report(error));
        break;
      case 'damaged':
        this.emit('damaged', { path: effect.path });
        break;
      case 'changed':
        this.emit('change', { path: effect.path, version: labelOf(effect.version), removed: !exists(effect.version) });
        break;
      default:
        assertNever(effect, 'effect of FinalWriter');
    }
  }

  async #scanStore(): Promise<void> {
    const [{ copies, damaged }, ids] = await Promise.all([this.#store.scan(), this.#ids.read()]);
    const formerIds = this.#ids.formerOf(ids);
    for (const path of damaged) this.emit('damaged', { path });
    this.driver.input({ type: 'start', copies, damaged: damaged.filter((path) => path !== undefined), formerIds });
    // This fails if the server is silent or the client closes. The next start then names the former ids again.
    if (ids.length === 0 || formerIds.length > 0) this.#noteId(formerIds).catch(() => undefined);
  }

  async #noteId(formerIds: readonly NodeId[]): Promise<void> {
    if (this.closing) return;
    await this.#ids.write(formerIds);
    if (formerIds.length === 0) return;
    // Messages arrive in order, so a server that answers this has been told of the former ids.
    await this.#callsFor(undefined).list('/', { only: '/' });
    if (!this.closing) await this.#ids.write([]);
  }

  #callsFor(options: Abortable | undefined): ConflictCalls {
    return {
      open: (path) => this.#open(path, options),
      write: (path, data, basis) => this.#write(path, data, basis, options),
      list: (path, which) => this.call(options, (call) => ({ type: 'list', call, path, ...which })),
      losers: (path) => this.call(options, (call) => ({ type: 'conflicts', call, path })),
      release: (path, stamp) => this.call(options, (call) => ({ type: 'resolve-conflict', call, path, stamp })),
    };
  }

  #open(path: string, options: Abortable | undefined): Promise<FileSnapshot> {
    checkFilePath(path);
    return this.call(options, (call) => ({ type: 'open', call, path }));
  }

  async #write(
    path: string,
    data: Uint8Array | undefined,
    basis: Basis,
    options: Abortable | undefined,
  ): Promise<CloseResult> {
    const digest = data && data.length <= MAX_DIGESTED_BYTES ? toHex(sha256().update(data).digest()) : undefined;
    const result = await this.call(options, (call) => ({ type: 'write', call, path, data, digest, ...basis }));
    if (result.outcome === 'committed') this.#desk.onWritten(path, result.version);
    return result;
  }

  #onTransfer(from: PeerId, header: FinalWriterMessage, transfer: number): void {
    this.#flow.onAnnounced(transfer, from);
    // The machine hears of it only after the scan of the store, which would otherwise find the new copy a second time.
    this.started.then(
      () => this.driver.input({ type: 'arriving', from, transfer, header }),
      () => this.#flow.refuse(transfer),
    );
  }

  #answer(effect: FinalWriterTask & { task: number }): void {
    const { task } = effect;
    let unreadable = false;
    const onUnreadable = (): void => {
      unreadable = true;
    };
    this.#run(effect, onUnreadable).then(
      (data) => this.driver.input({ type: 'done', task, result: { ok: true, data } }),
      (error: unknown) => {
        const cause = { damaged: hasCode(error, 'CORRUPT'), full: isStoreFull(error), unreadable };
        this.driver.input({ type: 'done', task, result: { ok: false, error, ...cause } });
      },
    );
  }

  async #run(task: FinalWriterTask, onUnreadable: () => void): Promise<Uint8Array | undefined> {
    switch (task.type) {
      case 'load':
        if (!task.verify) return this.#store.load(task.copy);
        await this.#store.verify(task.copy);
        return undefined;
      case 'receive':
        return this.#flow.receive(task.transfer, task.size);
      case 'save':
        await this.#store.save(task.copy, task.data);
        return undefined;
      case 'mark':
        await this.#store.mark(task.copy, task.announce ? this.#announce(task.copy) : undefined);
        return undefined;
      case 'transmit':
        await this.#flow.transmit(task.copy, task.to, task.header, onUnreadable);
        return undefined;
      default:
        return assertNever(task, 'task of FinalWriter');
    }
  }

  async #announce(copy: FileCopy): Promise<void> {
    const { path, version, supersededBy: by } = copy;
    if (!by) return;
    this.emit('superseded', { path, version: labelOf(version), by: labelOf(by), mine: await this.#store.load(copy) });
  }
}

function checkFilePath(path: unknown, name = 'path'): string {
  if (path === '/') throw invalid(name, 'that of a file, such as "/docs/a.txt"', path);
  return checkPath(path, name);
}
