import type { EventEmitter } from 'eventemitter3';
import type { Abortable } from '../../../core/adapters.js';
import { checkCallOptions, invalid } from '../../../core/arguments.js';
import { assertNever } from '../../../core/assert.js';
import { collectExactly } from '../../../core/bytes.js';
import { closedError, hasCode } from '../../../core/errors.js';
import { checkPath } from '../../../core/paths.js';
import type { PeerId } from '../../../core/peer.js';
import type { FileInfo } from '../../../core/storage.js';
import { ContextQueue } from '../../../runtime/context-queue.js';
import { NodeService } from '../../../runtime/node.js';
import { Transfers } from '../../../runtime/transfers.js';
import type { FileClient, FileClientEvents, FileClientOptions, OpenFile } from '../../api.js';
import type { FileCopy, FinalWriterCommand } from '../../machine/client/inputs.js';
import { FinalWriter } from '../../machine/client/machine.js';
import type {
  CloseResult,
  FileSnapshot,
  FinalWriterEffect,
  FinalWriterResults,
  FinalWriterTask,
} from '../../machine/client/outputs.js';
import { codec, type FinalWriterMessage } from '../../messages.js';
import { exists, type FileVersion, labelOf } from '../../version.js';
import { CopyStore } from './copy-store.js';
import { FileHandle, snapshot } from './open-file.js';
import { type ClientSetup, checkClientOptions } from './options.js';

/** How many files a client sends at a time: half of the transfers that a node may have in progress. */
const MAX_TRANSMISSIONS = 512;
const BLIND = { blind: true, base: undefined };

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
  readonly #transfers: Transfers<FinalWriterMessage>;
  readonly #store: CopyStore;
  readonly #transmissions = new ContextQueue(MAX_TRANSMISSIONS);

  constructor(setup: ClientSetup) {
    const machine = new FinalWriter(setup.machine);
    super({ settings: setup.node, codec, machine });
    this.#machine = machine;
    this.#store = new CopyStore(setup.store, setup.node.name);
    this.#transfers = new Transfers(this.driver, codec, (from, header, transfer) =>
      this.#onTransfer(from, header, transfer),
    );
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

  async remove(path: string, options?: Abortable): Promise<CloseResult> {
    checkCallOptions('remove', options);
    return this.#write(checkFilePath(path), undefined, BLIND, options);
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
      .then(() => this.driver.call(undefined, (call) => ({ type: 'leave', call })))
      .catch(() => []);
    if (paths.length > 0) this.emit('stranded', { paths });
    this.#transfers.close();
    this.driver.close();
    await this.#store.idle();
  }

  protected perform(effect: FinalWriterEffect): void {
    switch (effect.type) {
      case 'save':
      case 'mark':
      case 'load':
      case 'transmit':
      case 'receive':
        this.#answer(effect.task, this.#run(effect));
        break;
      case 'refuse':
        this.#transfers.refuse(effect.transfer);
        break;
      case 'discard':
        this.#discard(effect.copy, effect.supersededBy);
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
    const { copies, damaged } = await this.#store.scan();
    for (let count = 0; count < damaged; count++) this.emit('damaged', { path: undefined });
    this.driver.input({ type: 'start', copies });
  }

  #open(path: string, options: Abortable | undefined): Promise<FileSnapshot> {
    checkFilePath(path);
    return this.call(options, (call) => ({ type: 'open', call, path }));
  }

  #write(
    path: string,
    data: Uint8Array | undefined,
    basis: { blind: boolean; base: FileVersion | undefined },
    options: Abortable | undefined,
  ): Promise<CloseResult> {
    return this.call(options, (call) => ({ type: 'write', call, path, data, ...basis }));
  }

  #onTransfer(from: PeerId, header: FinalWriterMessage, transfer: number): void {
    // The machine hears of it only after the scan of the store, which would otherwise find the new copy a second time.
    this.started.then(
      () => this.driver.input({ type: 'arriving', from, transfer, header }),
      () => this.#transfers.refuse(transfer),
    );
  }

  #answer(task: number, work: Promise<Uint8Array | undefined>): void {
    work.then(
      (data) => this.driver.input({ type: 'done', task, result: { ok: true, data } }),
      (error: unknown) => {
        this.driver.input({ type: 'done', task, result: { ok: false, error, damaged: hasCode(error, 'CORRUPT') } });
      },
    );
  }

  async #run(task: FinalWriterTask): Promise<Uint8Array | undefined> {
    switch (task.type) {
      case 'load':
        return this.#store.load(task.copy);
      case 'receive':
        return collectExactly(task.size, this.#transfers.take(task.transfer));
      case 'save':
        await this.#store.save(task.copy, task.data);
        return undefined;
      case 'mark':
        await this.#store.mark(task.copy);
        return undefined;
      case 'transmit':
        await this.#transmit(task.copy, task.to, task.header);
        return undefined;
      default:
        return assertNever(task, 'task of FinalWriter');
    }
  }

  #transmit(copy: FileCopy, to: PeerId, header: FinalWriterMessage): Promise<void> {
    const send = async (content: AsyncIterable<Uint8Array>): Promise<void> => {
      if (this.driver.closed) throw closedError();
      await this.#transfers.send(to, header, content);
    };
    return this.#store.stream(copy, (content) => this.#transmissions.add(() => send(content)));
  }

  /** A superseded copy is deleted only after its event, so a crash can repeat the event but never lose it. */
  #discard(copy: FileCopy, by: FileVersion | undefined): void {
    const { path, version } = copy;
    const reported =
      by &&
      this.#store.load(copy).then(
        (mine) => this.emit('superseded', { path, version: labelOf(version), by: labelOf(by), mine }),
        (error: unknown) => this.report(error),
      );
    this.#store.discard(copy, reported).catch((error: unknown) => this.report(error));
  }
}

function checkFilePath(path: unknown): string {
  if (path === '/') throw invalid('path', 'that of a file, such as "/docs/a.txt"', path);
  return checkPath(path);
}
