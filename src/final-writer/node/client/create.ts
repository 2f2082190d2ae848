import type { EventEmitter } from 'eventemitter3';
import PQueue from 'p-queue';
import type { Abortable } from '../../../core/adapters.js';
import { checkInteger, checkNumber, checkOptions, invalid } from '../../../core/arguments.js';
import { collectExactly } from '../../../core/bytes.js';
import { closedError, hasCode } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import { checkPath } from '../../../core/paths.js';
import type { PeerId } from '../../../core/peer.js';
import { checkNodeId } from '../../../core/settings.js';
import type { FileInfo } from '../../../core/storage.js';
import { checkStore } from '../../../core/stores.js';
import { outsideCalls } from '../../../runtime/call-context.js';
import { type Driver, legacyDriver } from '../../../runtime/driver.js';
import { commonEvents, NodeService, reportError } from '../../../runtime/legacy-node.js';
import { memoryStore } from '../../../runtime/memory-store.js';
import { NODE_OPTIONS, nodeSettings } from '../../../runtime/node-settings.js';
import { Transfers } from '../../../runtime/transfers.js';
import type { FileClient, FileClientEvents, FileClientOptions } from '../../api.js';
import { DEFAULT_CACHE_BYTES, MAX_COPIES, MAX_FILE_BYTES } from '../../limits.js';
import type {
  CloseResult,
  FileCopy,
  FileSnapshot,
  FinalWriterCommand,
  FinalWriterEffect,
  FinalWriterTask,
} from '../../machine/client/inputs.js';
import { FinalWriter } from '../../machine/client/machine.js';
import { codec, type FileMessage, type FinalWriterMessage } from '../../messages.js';
import { drawRun, exists, type FileVersion, labelOf } from '../../version.js';
import { CopyStore } from './copy-store.js';
import { FileHandle, type OpenFile, snapshot } from './open-file.js';

/** Half of what a node may have in progress. */
const MAX_TRANSMISSIONS = 512;

type EventName = EventEmitter.EventNames<FileClientEvents>;
type Listener<Name extends EventName> = EventEmitter.EventListener<FileClientEvents, Name>;

/** Starts a client of the site whose server is `options.server`. */
export function createFileClient(options: FileClientOptions): FileClient {
  checkOptions('createFileClient', options, [...NODE_OPTIONS, 'server', 'store', 'maxBytes', 'copies']);
  return new ClientNode(options);
}

class ClientNode extends NodeService<FileClientEvents> implements FileClient {
  readonly #machine: FinalWriter;
  readonly #driver: Driver<FinalWriterMessage, FinalWriterCommand, FinalWriterEffect>;
  readonly #transfers: Transfers<FileMessage>;
  readonly #store: CopyStore;
  readonly #transmissions = new PQueue({ concurrency: MAX_TRANSMISSIONS });
  readonly #bodies = new Map<number, AsyncIterableIterator<Uint8Array>>();
  readonly #started: Promise<void>;
  #arrivals = 0;
  #closing = false;

  constructor(options: FileClientOptions) {
    super();
    const settings = nodeSettings(options);
    const store = checkStore(options.store ?? memoryStore());
    this.#store = new CopyStore(store, settings.name);
    this.#machine = new FinalWriter({
      server: checkNodeId('server', options.server),
      run: drawRun(settings),
      leaseMs: settings.leaseMs,
      timeoutMs: settings.timeoutMs,
      maxBytes: checkNumber('maxBytes', options.maxBytes ?? DEFAULT_CACHE_BYTES, 0, Number.POSITIVE_INFINITY),
      copies: checkInteger('copies', options.copies ?? 1, 1, MAX_COPIES),
    });
    this.#driver = legacyDriver({
      settings,
      kind: 'file-client',
      codec,
      machine: this.#machine,
      events: commonEvents<FileClientEvents>(this),
      perform: (effect: FinalWriterEffect) => this.#perform(effect),
    });
    this.#transfers = new Transfers<FileMessage>(this.#driver, codec, (from, header, transfer) =>
      this.#onTransfer(from, header, this.#transfers.take(transfer)),
    );
    this.#started = outsideCalls(() => this.#start());
    this.#started.catch((error: unknown) => {
      reportError<FileClientEvents>(this, error);
      this.#driver.close();
    });
  }

  async open(path: string, options?: Abortable): Promise<OpenFile> {
    const { version, data } = await this.#open(path, options);
    return new FileHandle(path, data, async (written, closeOptions) =>
      this.#write(path, snapshot(path, written), { blind: false, base: version }, closeOptions),
    );
  }

  async readFile(path: string, options?: Abortable): Promise<Uint8Array | undefined> {
    return (await this.#open(path, options)).data;
  }

  async writeFile(path: string, data: Uint8Array, options?: Abortable): Promise<CloseResult> {
    return this.#write(checkFilePath(path), snapshot(path, data), { blind: true, base: undefined }, options);
  }

  async remove(path: string, options?: Abortable): Promise<CloseResult> {
    return this.#write(checkFilePath(path), undefined, { blind: true, base: undefined }, options);
  }

  async list(path: string, options?: Abortable): Promise<readonly FileInfo[]> {
    checkPath(path);
    return this.#call(options, (call) => ({ type: 'list', call, path }));
  }

  stats(): { files: number; keptFiles: number; bytes: number } {
    return this.#machine.stats();
  }

  override on<Name extends EventName>(event: Name, listener: Listener<Name>, context?: unknown): this {
    if (event === 'change') this.#driver.input({ type: 'watch' });
    return super.on(event, listener, context);
  }

  override once<Name extends EventName>(event: Name, listener: Listener<Name>, context?: unknown): this {
    if (event === 'change') this.#driver.input({ type: 'watch' });
    return super.once(event, listener, context);
  }

  protected async shutDown(): Promise<void> {
    this.#closing = true;
    const paths = await this.#started
      .then(() => this.#driver.legacyCall<string[]>(undefined, (call) => ({ type: 'leave', call })))
      .catch(() => []);
    if (paths.length > 0) this.emit('stranded', { paths });
    this.#transfers.close();
    this.#driver.close();
    await this.#store.idle();
  }

  async #start(): Promise<void> {
    const { copies, damaged } = await this.#store.scan();
    for (let count = 0; count < damaged; count++) this.emit('damaged', { path: undefined });
    this.#driver.input({ type: 'start', copies });
  }

  #open(path: string, options: Abortable | undefined): Promise<FileSnapshot> {
    checkFilePath(path);
    return this.#call(options, (call) => ({ type: 'open', call, path }));
  }

  #write(
    path: string,
    data: Uint8Array | undefined,
    basis: { blind: boolean; base: FileVersion | undefined },
    options: Abortable | undefined,
  ): Promise<CloseResult> {
    return this.#call(options, (call) => ({ type: 'write', call, path, data, ...basis }));
  }

  async #call<Result>(options: Abortable | undefined, command: (call: CallId) => FinalWriterCommand): Promise<Result> {
    if (options !== undefined) checkOptions('this call', options, ['signal']);
    await this.#started;
    if (this.#closing) throw closedError();
    return this.#driver.legacyCall(options, command);
  }

  #onTransfer(from: PeerId, header: FileMessage, body: AsyncIterableIterator<Uint8Array>): void {
    if (header.type !== 'content' || (header.version.size ?? 0) > MAX_FILE_BYTES) {
      void body.return?.();
      return;
    }
    const transfer = ++this.#arrivals;
    this.#bodies.set(transfer, body);
    // Nothing may be saved while the store is still being scanned.
    const arrive = (): void => this.#driver.input({ type: 'arriving', from, transfer, header });
    this.#started.then(arrive, arrive);
  }

  #perform(effect: FinalWriterEffect): void {
    if (effect.type === 'refuse') void this.#takeBody(effect.transfer).return?.();
    else if (effect.type === 'discard') this.#discard(effect.copy, effect.supersededBy);
    else if (effect.type === 'damaged') this.emit('damaged', { path: effect.path });
    else if (effect.type === 'changed') {
      this.emit('change', { path: effect.path, version: labelOf(effect.version), removed: !exists(effect.version) });
    } else {
      const { task } = effect;
      this.#run(effect).then(
        (data) => this.#driver.input({ type: 'done', task, result: { ok: true, data } }),
        (error: unknown) => {
          this.#driver.input({ type: 'done', task, result: { ok: false, error, damaged: hasCode(error, 'CORRUPT') } });
        },
      );
    }
  }

  async #run(task: FinalWriterTask): Promise<Uint8Array | undefined> {
    if (task.type === 'load') return this.#store.load(task.copy);
    if (task.type === 'receive') return collectExactly(task.size, this.#takeBody(task.transfer));
    if (task.type === 'save') await this.#store.save(task.copy, task.data);
    else if (task.type === 'mark') await this.#store.mark(task.copy);
    else {
      const send = async (content: AsyncIterable<Uint8Array>): Promise<void> => {
        if (this.#driver.closed) throw closedError();
        await this.#transfers.send(task.to, task.header as FileMessage, content);
      };
      await this.#store.stream(task.copy, (content) => this.#transmissions.add(() => send(content)));
    }
    return undefined;
  }

  /** The copy outlives its report, so a crash can repeat a `superseded` event but never lose one. */
  #discard(copy: FileCopy, by: FileVersion | undefined): void {
    const { path, version } = copy;
    const reported =
      by &&
      this.#store.load(copy).then(
        (mine) => this.emit('superseded', { path, version: labelOf(version), by: labelOf(by), mine }),
        (error: unknown) => reportError<FileClientEvents>(this, error),
      );
    this.#store.discard(copy, reported).catch((error: unknown) => reportError<FileClientEvents>(this, error));
  }

  #takeBody(transfer: number): AsyncIterableIterator<Uint8Array> {
    const body = this.#bodies.get(transfer);
    if (!body) throw new RangeError(`Transfer ${transfer} was taken twice.`);
    this.#bodies.delete(transfer);
    return body;
  }
}

function checkFilePath(path: unknown): string {
  if (path === '/') throw invalid('path', 'that of a file, such as "/docs/a.txt"', path);
  return checkPath(path);
}
