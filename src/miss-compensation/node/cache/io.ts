import { closedError } from '../../../core/errors.js';
import { PendingWork } from '../../../core/pending-work.js';
import type { Origin, Store } from '../../../core/storage.js';
import type { NodeSettings } from '../../../runtime/node-settings.js';
import { Watchdogs } from '../../../runtime/timeout.js';
import type { OfflineTask } from '../../machine/cache/inputs.js';
import { OriginIo } from './origin-io.js';
import { PeerIo, type PeerIoOptions } from './peer-io.js';
import { StoreIo } from './store-io.js';

/** Carries out the machine's tasks. It decides nothing. */
export class Io {
  readonly store: Store;
  readonly storeIo: StoreIo;
  readonly watchdogs: Watchdogs;
  readonly #originId: string;
  readonly #origin: OriginIo;
  readonly #peers: PeerIo;
  readonly #running = new PendingWork();

  constructor(settings: NodeSettings, origin: Origin, store: Store, driver: PeerIoOptions['driver']) {
    const { clock, timeoutMs } = settings;
    const storeIo = new StoreIo(store);
    const watchdogs = new Watchdogs(clock);
    this.store = store;
    this.storeIo = storeIo;
    this.watchdogs = watchdogs;
    this.#originId = origin.id;
    this.#origin = new OriginIo(origin, store, watchdogs, timeoutMs);
    this.#peers = new PeerIo({ driver, clock, store, storeIo, watchdogs, silenceMs: timeoutMs });
  }

  perform(task: OfflineTask): Promise<unknown> {
    return this.track(this.#start(task));
  }

  /** Makes `close` wait for work that may touch the store. */
  track<T>(work: Promise<T>): Promise<T> {
    return this.#running.add(work);
  }

  /** Resolves once nothing more can reach the store, so that another cache may take it over. */
  async close(): Promise<void> {
    this.storeIo.close();
    this.#peers.close();
    this.watchdogs.close(closedError());
    await this.#running.settled();
  }

  #start(task: OfflineTask): Promise<unknown> {
    switch (task.kind) {
      case 'load':
        return this.storeIo.load(this.#originId);
      case 'save':
        return this.storeIo.save(task.key, task.bytes);
      case 'erase':
        return this.storeIo.erase(task.key);
      case 'read-blob':
        return this.storeIo.readBlob(task.content);
      case 'probe':
        return this.#origin.probe();
      case 'stat':
        return this.#origin.stat(task.path);
      case 'list':
        return this.#origin.list(task.path);
      case 'download':
        return this.#origin.download(task.path, task.sink);
      case 'write':
        return this.#origin.write(task.path, task.data, task.ifVersion);
      case 'remove':
        return this.#origin.remove(task.path, task.ifVersion);
      case 'receive':
        return this.#peers.receive(task);
      case 'serve':
        return this.#peers.serve(task);
    }
  }
}
