import { assertNever } from '../../../core/assert.js';
import { closedError } from '../../../core/errors.js';
import { PendingWork } from '../../../core/pending-work.js';
import type { Origin, Store } from '../../../core/storage.js';
import type { NodeSettings } from '../../../runtime/node-settings.js';
import { Watchdogs } from '../../../runtime/timeout.js';
import type { OfflineTask, OfflineTaskAnswer } from '../../machine/cache/tasks.js';
import { OriginIo } from './origin-io.js';
import { PeerIo, type PeerIoOptions } from './peer-io.js';
import { StoreIo } from './store-io.js';
import { TimedStore } from './timed-store.js';

const DONE = { value: undefined };

/** Carries out the machine's tasks. It decides nothing. */
export class Io {
  readonly store: Store;
  readonly storeIo: StoreIo;
  readonly watchdogs: Watchdogs;
  readonly #originId: string;
  readonly #origin: OriginIo;
  readonly #peers: PeerIo;
  readonly #running = new PendingWork();

  constructor(settings: NodeSettings, origin: Origin, given: Store, driver: PeerIoOptions['driver']) {
    const { clock, timeoutMs } = settings;
    const store = new TimedStore(given, clock, timeoutMs);
    const storeIo = new StoreIo(store);
    const watchdogs = new Watchdogs(clock);
    this.store = store;
    this.storeIo = storeIo;
    this.watchdogs = watchdogs;
    this.#originId = origin.id;
    this.#origin = new OriginIo(origin, store, watchdogs, { clock, timeoutMs });
    this.#peers = new PeerIo({ driver, clock, store, storeIo, watchdogs, silenceMs: timeoutMs });
  }

  perform(task: OfflineTask): Promise<OfflineTaskAnswer> {
    return this.track(this.#start(task));
  }

  /** Makes `close` wait for work that may touch the store. */
  track<T>(work: Promise<T>): Promise<T> {
    return this.#running.add(work);
  }

  /** Resolves once nothing more can reach the store, so that another cache may take it over, or the store has timed out. */
  async close(): Promise<void> {
    this.storeIo.close();
    this.#peers.close();
    this.watchdogs.close(closedError());
    await this.#running.settled();
  }

  async #start(task: OfflineTask): Promise<OfflineTaskAnswer> {
    switch (task.kind) {
      case 'load':
        return { kind: task.kind, outcome: { value: await this.storeIo.load(this.#originId) } };
      case 'save':
        await this.storeIo.save(task.key, task.bytes);
        return { kind: task.kind, outcome: DONE };
      case 'erase':
        await this.storeIo.erase(task.key);
        return { kind: task.kind, outcome: DONE };
      case 'read-blob':
        return { kind: task.kind, outcome: { value: await this.storeIo.readBlob(task.content, task.verify) } };
      case 'probe':
        return { kind: task.kind, outcome: { value: await this.#origin.probe(task.onlyTreeId) } };
      case 'stat':
        return { kind: task.kind, outcome: { value: await this.#origin.stat(task.path) } };
      case 'list':
        return { kind: task.kind, outcome: { value: await this.#origin.list(task.path) } };
      case 'download':
        return { kind: task.kind, outcome: { value: await this.#origin.download(task.path, task.sink) } };
      case 'write':
        return { kind: task.kind, outcome: { value: await this.#origin.write(task.path, task.data, task.ifVersion) } };
      case 'remove':
        await (task.isDirectory
          ? this.#origin.removeDirectory(task.path)
          : this.#origin.remove(task.path, task.ifVersion));
        return { kind: task.kind, outcome: DONE };
      case 'receive':
        return { kind: task.kind, outcome: { value: await this.#peers.receive(task) } };
      case 'serve':
        await this.#peers.serve(task);
        return { kind: task.kind, outcome: DONE };
      default:
        return assertNever(task, 'task of MissCompensation');
    }
  }
}
