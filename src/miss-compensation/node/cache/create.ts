import type { Abortable } from '../../../core/adapters.js';
import { checkNumber, checkOptions, invalid } from '../../../core/arguments.js';
import { CoveyError, show } from '../../../core/errors.js';
import { checkPath } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { type Driver, legacyDriver } from '../../../runtime/driver.js';
import { commonEvents, NodeService, reportError } from '../../../runtime/legacy-node.js';
import type {
  BundleOptions,
  CachedFile,
  Conflict,
  OfflineCache,
  OfflineCacheEvents,
  OfflineCacheOptions,
  OfflineCacheStats,
} from '../../api.js';
import { checkWhole } from '../../errors.js';
import type {
  MissCompensationCommand,
  MissCompensationEffect,
  OfflineOperation,
  OfflineWrite,
  Outcome,
} from '../../machine/cache/inputs.js';
import { MissCompensation } from '../../machine/cache/machine.js';
import { codec, type SessionMessage } from '../../messages.js';
import { Bundles } from './bundles.js';
import { hashOf } from './content.js';
import { Io } from './io.js';
import { checkBundleOptions, checkPaths, type OfflineCacheSettings, offlineCacheSettings } from './options.js';

const DEFAULT_PRIORITY = 100;

class OfflineCacheNode extends NodeService<OfflineCacheEvents> implements OfflineCache {
  readonly #setup: OfflineCacheSettings;
  readonly #machine: MissCompensation;
  readonly #driver: Driver<SessionMessage, MissCompensationCommand, MissCompensationEffect>;
  readonly #io: Io;
  readonly #bundles: Bundles;

  constructor(setup: OfflineCacheSettings) {
    super();
    this.#setup = setup;
    this.#machine = new MissCompensation(setup.machine);
    this.#driver = legacyDriver<SessionMessage, MissCompensationCommand, MissCompensationEffect>({
      settings: setup.node,
      kind: 'offline-cache',
      codec,
      machine: this.#machine,
      events: commonEvents<OfflineCacheEvents>(this),
      perform: (effect) => this.#perform(effect),
    });
    this.#io = new Io(setup.node, setup.origin, setup.store, this.#driver);
    this.#bundles = new Bundles(setup.machine.origin, this.#io, (options, operation) => this.#call(options, operation));
    this.#driver.input({ type: 'start' });
  }

  async hoard(path: string, options: Abortable & { priority?: number } = {}): Promise<void> {
    checkOptions('hoard', options, ['signal', 'priority']);
    const priority = checkNumber('priority', options.priority ?? DEFAULT_PRIORITY, 0);
    await this.#call(options, { type: 'hoard', path: checkPath(path), priority });
  }

  async unhoard(path: string, options?: Abortable): Promise<void> {
    await this.#call(options, { type: 'unhoard', path: checkPath(path) });
  }

  async readFile(path: string, options?: Abortable): Promise<Uint8Array | undefined> {
    return this.#call(options, { type: 'read', path: checkPath(path) });
  }

  async writeFile(path: string, data: Uint8Array, options?: Abortable): Promise<void> {
    await this.#call(options, { type: 'change', path: this.#checkWritable(path), written: snapshotOf(path, data) });
  }

  async remove(path: string, options?: Abortable): Promise<void> {
    await this.#call(options, { type: 'change', path: this.#checkWritable(path), written: undefined });
  }

  async list(path: string, options: Abortable & { partial?: boolean } = {}): Promise<readonly FileInfo[]> {
    checkOptions('list', options, ['signal', 'partial']);
    return this.#call(options, { type: 'list', path: checkPath(path), partial: options.partial === true });
  }

  async inspect(path: string, options?: Abortable): Promise<CachedFile | undefined> {
    return this.#call(options, { type: 'inspect', path: checkPath(path) });
  }

  async reintegrate(options?: Abortable): ReturnType<OfflineCache['reintegrate']> {
    const conflicts = await this.#call<Conflict[]>(options, { type: 'reintegrate' });
    return { conflicts: conflicts.map(({ path, mine }) => ({ path, mine })) };
  }

  conflicts(options?: Abortable): Promise<readonly Conflict[]> {
    return this.#call(options, { type: 'conflicts' });
  }

  async resolveConflict(path: string, keep: 'mine' | 'theirs' | Uint8Array, options?: Abortable): Promise<void> {
    checkPath(path);
    const isSide = keep === 'mine' || keep === 'theirs';
    if (!isSide && !(keep instanceof Uint8Array)) throw invalid('keep', '"mine", "theirs" or a Uint8Array', keep);
    await this.#call(options, { type: 'settle', path, keep: isSide ? keep : snapshotOf(path, keep) });
  }

  async *exportBundle(paths: readonly string[], options: BundleOptions = {}): AsyncGenerator<Uint8Array> {
    yield* this.#bundles.export(checkPaths('paths', paths), checkBundleOptions('exportBundle', options));
  }

  async importBundle(
    bundle: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
    options: BundleOptions = {},
  ): Promise<{ imported: readonly string[] }> {
    if (typeof bundle !== 'object' || !bundle || !(Symbol.asyncIterator in bundle || Symbol.iterator in bundle)) {
      throw invalid('bundle', 'a stream or an array of Uint8Arrays', bundle);
    }
    const source = bundle instanceof Uint8Array ? [bundle] : bundle;
    return this.#bundles.import(source, checkBundleOptions('importBundle', options));
  }

  stats(): OfflineCacheStats {
    return this.#machine.stats();
  }

  protected override async shutDown(): Promise<void> {
    this.#driver.close();
    await this.#io.close();
  }

  #call<Result>(options: Abortable | undefined, operation: OfflineOperation): Promise<Result> {
    return this.#driver.legacyCall(options, (call) => ({ ...operation, call }));
  }

  #checkWritable(path: string): string {
    if (checkPath(path) === '/') throw invalid('path', 'that of a file', path);
    if (this.#setup.machine.writable) return path;
    const text = `${show(path)} cannot be changed: the origin ${show(this.#setup.origin.id)} has no write and remove.`;
    throw new CoveyError('FORBIDDEN', text);
  }

  #perform(effect: MissCompensationEffect): void {
    if (effect.type === 'task') {
      const done = (outcome: Outcome): void =>
        this.#driver.input({ type: 'task-done', id: effect.id, outcome, wallTime: this.#setup.node.clock.wallTime() });
      this.#io.perform(effect.task).then(
        (value) => done({ value }),
        (error) => done({ error }),
      );
    } else if (effect.type === 'connection') this.emit('connection', { connected: effect.connected });
    else if (effect.type === 'conflict') this.emit('conflict', { path: effect.path, reason: effect.reason });
    else if (effect.type === 'compensated') this.emit('compensated', { path: effect.path, from: effect.from });
    else if (effect.type === 'evicted') this.emit('evicted', { path: effect.path });
    else reportError<OfflineCacheEvents>(this, effect.error);
  }
}

/** A copy, so that the caller may use its buffer again at once. */
function snapshotOf(path: string, data: Uint8Array): OfflineWrite {
  if (!(data instanceof Uint8Array)) throw invalid('data', 'a Uint8Array', data);
  checkWhole(path, data.length);
  return { data: new Uint8Array(data), sha256: hashOf(data) };
}

/** Starts a cache of `origin` that works on while the origin is out of reach, with the help of other members. */
export function createOfflineCache(options: OfflineCacheOptions): OfflineCache {
  return new OfflineCacheNode(offlineCacheSettings(options));
}
