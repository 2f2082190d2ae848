import { assertNever } from '../../core/assert.js';
import { CoveyError, show } from '../../core/errors.js';
import type { PeerId } from '../../core/peer.js';
import type {
  FileCopy,
  FileFacts,
  FileStamp,
  FinalWriterEffect,
  FinalWriterInput,
  FinalWriterMessage,
  FinalWriterOutput,
  FinalWriterTask,
  FinalWriterTaskResult,
  SiteServerInput,
  SiteServerOutput,
} from '../../final-writer/index.js';
import type { TaskHost, TaskRunner, TaskRunners } from './task-runner.js';

/** A client counts its ids up from its incarnation, so those of two starts must be far apart. */
const INCARNATION_GAP = 2 ** 32;

/** A client's store, and the transfers to and from it. */
class ClientRunner implements TaskRunner<FinalWriterOutput> {
  readonly #host: TaskHost<FinalWriterInput>;
  readonly #store = new Map<string, { copy: FileCopy; data: Uint8Array | undefined }>();
  readonly #arriving = new Map<number, Uint8Array>();
  #starts = 0;
  #transfers = 0;

  constructor(host: TaskHost<FinalWriterInput>) {
    this.#host = host;
  }

  start(): void {
    this.#arriving.clear();
    const copies = [...this.#store.values()].map(({ copy }) => copy);
    this.#host.input({ type: 'start', copies, run: ++this.#starts * INCARNATION_GAP });
  }

  isTask(
    output: FinalWriterOutput,
  ): output is Extract<FinalWriterEffect, { task: number } | { type: 'refuse' | 'discard' }> {
    return 'task' in output || output.type === 'refuse' || output.type === 'discard';
  }

  perform(output: FinalWriterOutput): void {
    if (!this.isTask(output)) return;
    if (output.type === 'refuse') this.#arriving.delete(output.transfer);
    else if (output.type === 'discard') this.#store.delete(output.copy.key);
    else this.#host.input({ type: 'done', task: output.task, result: this.#run(output) });
  }

  receive(from: PeerId, header: FinalWriterMessage, content: Uint8Array): void {
    this.#arriving.set(++this.#transfers, content);
    this.#host.input({ type: 'arriving', from, transfer: this.#transfers, header });
  }

  #run(task: FinalWriterTask): FinalWriterTaskResult {
    const stored = 'copy' in task ? this.#store.get(task.copy.key) : undefined;
    switch (task.type) {
      case 'save':
        this.#store.set(task.copy.key, { copy: recordOf(task.copy), data: task.data && new Uint8Array(task.data) });
        return { ok: true };
      case 'mark':
        if (stored) stored.copy = recordOf(task.copy);
        return { ok: true };
      case 'load':
        return stored ? { ok: true, data: stored.data?.slice() } : missing(task.copy);
      case 'transmit':
        if (!stored) return missing(task.copy);
        this.#host.transfer(task.to, task.header, stored.data?.slice() ?? new Uint8Array());
        return { ok: true };
      case 'receive': {
        const data = this.#arriving.get(task.transfer);
        this.#arriving.delete(task.transfer);
        if (data) return { ok: true, data };
        return {
          ok: false,
          error: new CoveyError('UNAVAILABLE', `no transfer ${task.transfer} is arriving.`),
          damaged: false,
        };
      }
      default:
        return assertNever(task, 'task of FinalWriter');
    }
  }
}

/** What a store would keep of a copy. The machine goes on changing the object that it gave. */
function recordOf({ key, path, version, role, provisional, inherited, supersededBy, collected }: FileCopy): FileCopy {
  return { key, path, version, role, provisional, inherited, supersededBy, collected };
}

function missing({ path }: FileCopy): FinalWriterTaskResult {
  return { ok: false, error: new CoveyError('CORRUPT', `the store has no copy of ${show(path)}.`), damaged: true };
}

/** A server's only task is to save its catalog, which it does if it is `durable`. */
function serverRunner(host: TaskHost<SiteServerInput>): TaskRunner<SiteServerOutput> {
  const files = new Map<string, FileFacts>();
  let progress: readonly FileStamp[] = [];
  let removals: readonly FileFacts[] | undefined;
  let starts = 0;
  return {
    start() {
      host.input({ type: 'start', wallTime: host.wallTime, run: ++starts * INCARNATION_GAP });
      host.input({ type: 'loaded', files: [...files.values()], progress, removals });
    },
    isTask: (output) => output.type === 'save',
    perform(task) {
      if (task.type !== 'save') return;
      for (const facts of task.files) files.set(facts.path, facts);
      removals = task.removals ?? removals;
      progress = task.progress ?? progress;
      for (const path of task.forgotten) files.delete(path);
      host.input({ type: 'saved', ok: true });
    },
  };
}

export const finalWriterRunners: TaskRunners = {
  'file-client': (host) => new ClientRunner(host),
  'site-server': serverRunner,
};
