import type { Cancel } from '../../../core/adapters.js';
import { CoveyError, show } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import type { CallOutput } from '../../../core/outputs.js';
import { type PeerId, peerOf } from '../../../core/peer.js';
import { Leases } from '../../../link/leases.js';
import type { FileMessage } from '../../messages.js';
import { Turn } from '../pages.js';
import type { FinalWriterEffect, FinalWriterSettings, FinalWriterTask, FinalWriterTaskResult } from './inputs.js';

/** What the parts of a client share: its tie to the server, and the tasks that the facade has in hand. */
export class ClientStep extends Turn<FinalWriterEffect | CallOutput> {
  readonly settings: FinalWriterSettings;
  readonly server: PeerId;
  readonly leases: Leases;
  /** The server has said that it stopped, and no new one has been heard. */
  serverClosed = false;
  /** The client is shutting down, and takes on nothing new. */
  leaving = false;
  readonly #tasks = new Map<number, (result: FinalWriterTaskResult) => void>();
  #lastId: number;

  constructor(settings: FinalWriterSettings) {
    super();
    this.settings = settings;
    this.server = peerOf('site-server', settings.server);
    this.leases = new Leases(settings.leaseMs);
    this.#lastId = settings.run;
  }

  get leased(): boolean {
    return this.now < this.leases.heldUntil(this.server);
  }

  /** Ids start at the run, so that a late answer to an earlier start of this client matches nothing. */
  nextId(): number {
    return ++this.#lastId;
  }

  tell(message: FileMessage): void {
    this.send(this.server, message);
  }

  resolve(call: CallId, value: unknown): void {
    this.out.push({ type: 'resolve', call, value });
  }

  reject(call: CallId, error: unknown): void {
    this.out.push({ type: 'reject', call, error });
  }

  start(task: FinalWriterTask, next: (result: FinalWriterTaskResult) => void): void {
    const id = this.nextId();
    this.#tasks.set(id, next);
    this.out.push({ ...task, task: id });
  }

  onDone(task: number, result: FinalWriterTaskResult): void {
    const next = this.#tasks.get(task);
    this.#tasks.delete(task);
    next?.(result);
  }

  /** Runs `action` if the server is silent after `timeoutMs`. A server that is there answers, however long it takes. */
  ifSilent(action: () => void): Cancel {
    const { timeoutMs } = this.settings;
    const check = (): void => {
      if (this.leased) cancel = this.after(timeoutMs, check);
      else action();
    };
    let cancel = this.after(timeoutMs, check);
    return () => cancel();
  }

  silence(verb: string, path: string, consequence = 'Check that it runs and can be reached.'): CoveyError {
    const cause = `the site server ${show(this.settings.server)} does not answer`;
    return new CoveyError('UNAVAILABLE', `could not ${verb} ${show(path)}: ${cause}. ${consequence}`);
  }
}
