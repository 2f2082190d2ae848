import type { Cancel } from '../../../core/adapters.js';
import { CoveyError, show } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import { type PeerId, peerOf } from '../../../core/peer.js';
import { Step } from '../../../core/step.js';
import { Tasks } from '../../../core/tasks.js';
import { Leases } from '../../../link/leases.js';
import type { FinalWriterMessage } from '../../messages.js';
import type { FinalWriterTaskResult } from './inputs.js';
import type { FinalWriterEffect, FinalWriterResults, FinalWriterTask } from './outputs.js';
import type { ClientSettings } from './settings.js';

/** What the parts of a client share: the step in progress, the lease from the server, and the unanswered tasks. */
export class ClientStep extends Step<FinalWriterMessage, FinalWriterEffect, FinalWriterResults> {
  readonly settings: ClientSettings;
  readonly server: PeerId;
  readonly leases: Leases;
  /** The server has said that it stopped, and no new one has been heard. */
  serverClosed = false;
  /** The client is shutting down, and takes on nothing new. */
  leaving = false;
  readonly tasks = new Tasks<FinalWriterTaskResult>();
  #lastId: number;

  constructor(settings: ClientSettings) {
    super();
    this.settings = settings;
    this.server = peerOf('site-server', settings.server);
    this.leases = new Leases(settings.leaseMs);
    this.#lastId = settings.run ?? 0;
  }

  get leased(): boolean {
    return this.now < this.leases.heldUntil(this.server);
  }

  /** Ids count up from the incarnation, so that a late answer to an earlier start of this client matches nothing. */
  nextId(): number {
    return ++this.#lastId;
  }

  tell(message: FinalWriterMessage): void {
    this.send(this.server, message);
  }

  /** Makes every later id greater than `id`. */
  skipIds(id: number): void {
    if (id > this.#lastId) this.#lastId = id;
  }

  /** Gives a task as an output, and runs `next` in the step that answers it. `calls` are the calls that wait for it. */
  start(task: FinalWriterTask, calls: readonly CallId[], next: (result: FinalWriterTaskResult) => void): void {
    const served = calls.length === 1 ? { call: calls[0] } : {};
    this.emit({ ...task, task: this.tasks.open(next), ...served });
  }

  /**
   * Runs `action` if the client has no lease after `timeoutMs`, or after any multiple of it. A server that still grants
   * leases is alive, and will answer in the end.
   */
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
