import type { Abortable, Clock } from '../../../core/adapters.js';
import { checkBoolean, checkCallOptions, checkNumber, invalid } from '../../../core/arguments.js';
import { assertNever } from '../../../core/assert.js';
import { CoveyError, show } from '../../../core/errors.js';
import { checkPath, isWithin } from '../../../core/paths.js';
import type { FileInfo, Origin } from '../../../core/storage.js';
import { captureContext } from '../../../runtime/call-context.js';
import { NodeService } from '../../../runtime/node.js';
import type { BundleOptions, OfflineCache, OfflineCacheEvents, OfflineCacheOptions } from '../../api.js';
import { checkWhole } from '../../errors.js';
import type { MissCompensationCommand, OfflineWrite } from '../../machine/cache/inputs.js';
import { MissCompensation } from '../../machine/cache/machine.js';
import type { MissCompensationEffect, MissCompensationResults } from '../../machine/cache/outputs.js';
import type { CachedFile, Conflict, OfflineCacheStats } from '../../machine/cache/reports.js';
import { checkPaths } from '../../machine/cache/settings.js';
import type { OfflineTask } from '../../machine/cache/tasks.js';
import { codec, type SessionMessage } from '../../messages.js';
import { Bundles, iterateIn } from './bundles.js';
import { hashOf } from './content.js';
import { Io } from './io.js';
import { checkBundleOptions, checkWritable, type OfflineCacheSettings, offlineCacheSettings } from './options.js';

const DEFAULT_PRIORITY = 100;

interface OfflineCacheProtocol {
  message: SessionMessage;
  command: MissCompensationCommand;
  effect: MissCompensationEffect;
  results: MissCompensationResults;
}

class OfflineCacheNode extends NodeService<OfflineCacheEvents, OfflineCacheProtocol> implements OfflineCache {
  readonly #machine: MissCompensation;
  readonly #origin: Origin;
  readonly #isInMemory: boolean;
  readonly #clock: Clock;
  readonly #io: Io;
  readonly #bundles: Bundles;

  constructor(settings: OfflineCacheSettings) {
    const { node, origin, store } = settings;
    const machine = new MissCompensation(settings.machine);
    super({ settings: node, codec, machine });
    this.#machine = machine;
    this.#origin = origin;
    this.#isInMemory = settings.isInMemory;
    this.#clock = node.clock;
    this.#io = new Io(node, origin, store, this.driver);
    this.#bundles = new Bundles(origin.id, this.#io, node.clock, (options, command) => this.call(options, command));
    this.start();
    this.driver.input({ type: 'start' });
  }

  async hoard(path: string, options?: Abortable & { priority?: number }): Promise<void> {
    checkCallOptions('hoard', options, ['signal', 'priority']);
    checkPath(path);
    const priority = checkNumber('priority', options?.priority ?? DEFAULT_PRIORITY, 0);
    await this.call(options, (call) => ({ type: 'hoard', call, path, priority }));
  }

  async unhoard(path: string, options?: Abortable): Promise<void> {
    checkCallOptions('unhoard', options);
    checkPath(path);
    await this.call(options, (call) => ({ type: 'unhoard', call, path }));
  }

  async readFile(path: string, options?: Abortable): Promise<Uint8Array | undefined> {
    checkCallOptions('readFile', options);
    checkPath(path);
    return this.call(options, (call) => ({ type: 'read', call, path }));
  }

  async writeFile(path: string, data: Uint8Array, options?: Abortable): Promise<void> {
    checkCallOptions('writeFile', options);
    this.#checkChangeable(path);
    const written = snapshotOf(path, data);
    await this.call(options, (call) => ({ type: 'change', call, path, written }));
  }

  async remove(path: string, options?: Abortable & { recursive?: boolean }): Promise<void> {
    checkCallOptions('remove', options, ['signal', 'recursive']);
    const recursive = checkBoolean('recursive', options?.recursive ?? false);
    this.#checkChangeable(path);
    if (recursive) await this.call(options, (call) => ({ type: 'remove-tree', call, path }));
    else await this.call(options, (call) => ({ type: 'change', call, path, written: undefined }));
  }

  async rename(from: string, to: string, options?: Abortable): Promise<void> {
    checkCallOptions('rename', options);
    this.#checkChangeable(from, 'from');
    this.#checkChangeable(to, 'to');
    if (to !== from && isWithin(to, from)) throw invalid('to', `outside ${show(from)}`, to);
    await this.call(options, (call) => ({ type: 'rename', call, from, to }));
  }

  async stat(path: string, options?: Abortable): Promise<FileInfo | undefined> {
    checkCallOptions('stat', options);
    checkPath(path);
    return this.call(options, (call) => ({ type: 'stat', call, path }));
  }

  async list(path: string, options?: Abortable & { partial?: boolean }): Promise<readonly FileInfo[]> {
    checkCallOptions('list', options, ['signal', 'partial']);
    checkPath(path);
    return this.call(options, (call) => ({ type: 'list', call, path, partial: options?.partial === true }));
  }

  async inspect(path: string, options?: Abortable): Promise<CachedFile | undefined> {
    checkCallOptions('inspect', options);
    checkPath(path);
    return this.call(options, (call) => ({ type: 'inspect', call, path }));
  }

  async reintegrate(options?: Abortable): ReturnType<OfflineCache['reintegrate']> {
    checkCallOptions('reintegrate', options);
    const conflicts = await this.call(options, (call) => ({ type: 'reintegrate', call }));
    return { conflicts: conflicts.map(({ path, mine }) => ({ path, mine })) };
  }

  async conflicts(options?: Abortable): Promise<readonly Conflict[]> {
    checkCallOptions('conflicts', options);
    return this.call(options, (call) => ({ type: 'conflicts', call }));
  }

  async resolveConflict(path: string, keep: 'mine' | 'theirs' | Uint8Array, options?: Abortable): Promise<void> {
    checkCallOptions('resolveConflict', options);
    checkPath(path);
    const isSide = keep === 'mine' || keep === 'theirs';
    if (!isSide && !(keep instanceof Uint8Array)) throw invalid('keep', '"mine", "theirs" or a Uint8Array', keep);
    const choice = isSide ? keep : snapshotOf(path, keep);
    await this.call(options, (call) => ({ type: 'settle', call, path, keep: choice }));
  }

  exportBundle(paths: readonly string[], options: BundleOptions = {}): AsyncIterable<Uint8Array> {
    return iterateIn(captureContext(), this.#export(paths, options));
  }

  async importBundle(
    bundle: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
    options: BundleOptions = {},
  ): Promise<{ imported: readonly string[] }> {
    checkBundleOptions('importBundle', options);
    if (typeof bundle !== 'object' || !bundle || !(Symbol.asyncIterator in bundle || Symbol.iterator in bundle)) {
      throw invalid('bundle', 'a stream or an array of Uint8Arrays', bundle);
    }
    return this.#bundles.import(bundle instanceof Uint8Array ? [bundle] : bundle, options);
  }

  stats(): OfflineCacheStats {
    return this.#machine.stats();
  }

  protected override perform(effect: MissCompensationEffect): void {
    switch (effect.type) {
      case 'task':
        void this.#performTask(effect.id, effect.task);
        break;
      case 'connection':
        this.emit('connection', { connected: effect.connected });
        break;
      case 'conflict':
        this.emit('conflict', { path: effect.path, reason: effect.reason });
        break;
      case 'compensated':
        this.emit('compensated', { path: effect.path, from: effect.from });
        break;
      case 'evicted':
        this.emit('evicted', { path: effect.path });
        break;
      case 'error':
        this.report(effect.error);
        break;
      default:
        assertNever(effect, 'effect of MissCompensation');
    }
  }

  protected override async shutDown(): Promise<void> {
    if (this.#machine.stats().changes > 0) {
      const flushing = this.driver.call(undefined, (call) => ({ type: 'flush', call }));
      await flushing.catch((error: unknown) => this.report(error));
    }
    const paths = this.#machine.changedPaths();
    this.driver.close();
    await this.#io.close();
    if (paths.length === 0 || this.emit('stranded', { paths }) || !this.#isInMemory) return;
    const text = `the cache was closed before the origin had its changes to ${paths.length} files, such as ${show(paths[0])}.`;
    this.report(new CoveyError('UNAVAILABLE', `${text} They are lost. Give it a store, so that it keeps them.`));
  }

  async #performTask(id: number, task: OfflineTask): Promise<void> {
    const answer = await this.#io.perform(task).catch((error: unknown) => ({ kind: task.kind, outcome: { error } }));
    this.driver.input({ type: 'task-done', id, wallTime: this.#clock.wallTime(), ...answer });
  }

  /** A generator, so that bad arguments reject the first read of the stream, as every other method rejects. */
  async *#export(paths: readonly string[], options: BundleOptions): AsyncGenerator<Uint8Array> {
    yield* this.#bundles.export(checkPaths('paths', paths), checkBundleOptions('exportBundle', options));
  }

  #checkChangeable(path: string, name = 'path'): void {
    if (checkPath(path, name) === '/') throw invalid(name, 'below the root', path);
    checkWritable(this.#origin, path);
  }
}

/** A copy, so that the caller may use its buffer again at once. */
function snapshotOf(path: string, data: Uint8Array): OfflineWrite {
  if (!(data instanceof Uint8Array)) throw invalid('data', 'a Uint8Array', data);
  checkWhole(path, data.length);
  return { data: new Uint8Array(data), sha256: hashOf(data) };
}

/** Starts a cache of `origin` that works on while the origin is unreachable, with the help of other members. */
export function createOfflineCache(options: OfflineCacheOptions): OfflineCache {
  return new OfflineCacheNode(offlineCacheSettings(options));
}
