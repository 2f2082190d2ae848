import { assertNever } from '../../core/assert.js';
import { hasCode } from '../../core/errors.js';
import type { PeerId } from '../../core/peer.js';
import type { FileInfo } from '../../core/storage.js';
import {
  decodeOfflineStore,
  type MissCompensationInput,
  type MissCompensationOutput,
  type OfflineSink,
  type OfflineTask,
  type OfflineTaskAnswer,
  type OfflineTaskResults,
} from '../../miss-compensation/index.js';
import type { Received, TaskOf } from '../../miss-compensation/machine/cache/tasks.js';
import { hashOf } from '../../miss-compensation/node/cache/content.js';
import { KEYS } from '../../miss-compensation/records.js';
import type { TaskHost, TaskRunner, TaskRunners } from './task-runner.js';

const DONE = { value: undefined };

/** Heads the content that answers the `fetch` message `id`. `failed` stands for a transfer that breaks off. */
interface ContentHeader {
  readonly type: string;
  readonly id?: number;
  readonly failed?: boolean;
}

/** A `receive` task. It is answered once it has been performed and its transfer has ended, in either order. */
interface Incoming {
  readonly taskId: number;
  readonly task: TaskOf<'receive'>;
  performed: boolean;
  /** Without `content`, the holder did not deliver. */
  ended?: { readonly content: Uint8Array | undefined };
}

/** Does an offline cache's I/O on a store in memory and on the workbench's origin. */
class OfflineCacheRunner implements TaskRunner<MissCompensationOutput> {
  readonly #host: TaskHost<MissCompensationInput>;
  readonly #store = new Map<string, Uint8Array>();
  /** By the id of the `fetch` message. */
  readonly #incoming = new Map<number, Incoming>();

  constructor(host: TaskHost<MissCompensationInput>) {
    this.#host = host;
  }

  start(): void {
    this.#incoming.clear();
    this.#host.input({ type: 'start' });
  }

  /** Also notes each `receive` as it is asked for, since a test may deliver its content before performing it. */
  isTask(output: MissCompensationOutput): boolean {
    if (output.type !== 'task') return false;
    const { id, task } = output;
    if (task.kind === 'receive') this.#incoming.set(task.id, { taskId: id, task, performed: false });
    return true;
  }

  perform(output: MissCompensationOutput): void {
    if (output.type !== 'task') return;
    const { id, task } = output;
    if (task.kind === 'receive') this.#update(task.id, (incoming) => Object.assign(incoming, { performed: true }));
    else this.#answer(id, this.#attempt(task));
  }

  receive(from: PeerId, { id, failed }: ContentHeader, content: Uint8Array): void {
    if (id !== undefined) this.#end(id, from, failed ? undefined : content);
  }

  peerReset(peer: PeerId): void {
    for (const id of [...this.#incoming.keys()]) this.#end(id, peer, undefined);
  }

  #end(id: number, from: PeerId, content: Uint8Array | undefined): void {
    this.#update(id, (incoming) => {
      if (incoming.task.from === from) incoming.ended ??= { content };
    });
  }

  #update(id: number, change: (incoming: Incoming) => void): void {
    const incoming = this.#incoming.get(id);
    if (!incoming) return;
    change(incoming);
    const { taskId, task, performed, ended } = incoming;
    if (!performed || !ended) return;
    this.#incoming.delete(id);
    const { content } = ended;
    const isWhole = content !== undefined && content.length === (task.size ?? content.length);
    this.#answer(taskId, {
      kind: 'receive',
      outcome: { value: isWhole ? this.#pipeTo(task.sink, content) : undefined },
    });
  }

  #answer(id: number, answer: OfflineTaskAnswer): void {
    this.#host.input({ type: 'task-done', id, wallTime: this.#host.wallTime, ...answer });
  }

  #attempt(task: Exclude<OfflineTask, { kind: 'receive' }>): OfflineTaskAnswer {
    try {
      return this.#run(task);
    } catch (error) {
      return { kind: task.kind, outcome: { error } };
    }
  }

  #run(task: Exclude<OfflineTask, { kind: 'receive' }>): OfflineTaskAnswer {
    const { origin } = this.#host;
    switch (task.kind) {
      case 'load':
        return { kind: task.kind, outcome: { value: decodeOfflineStore(this.#store) } };
      case 'save':
        this.#store.set(task.key, new Uint8Array(task.bytes));
        return { kind: task.kind, outcome: DONE };
      case 'erase':
        this.#store.delete(task.key);
        return { kind: task.kind, outcome: DONE };
      case 'read-blob':
        return { kind: task.kind, outcome: { value: this.#store.get(KEYS.blob + task.content.blob)?.slice() } };
      case 'probe':
        origin.stat('/');
        return { kind: task.kind, outcome: DONE };
      case 'stat':
        return { kind: task.kind, outcome: { value: origin.stat(task.path) } };
      case 'list':
        return { kind: task.kind, outcome: { value: this.#list(task.path) } };
      case 'download':
        return { kind: task.kind, outcome: { value: this.#download(task) } };
      case 'write':
        return { kind: task.kind, outcome: { value: origin.write(task.path, task.data, task.ifVersion) } };
      case 'remove':
        origin.remove(task.path, task.ifVersion);
        return { kind: task.kind, outcome: DONE };
      case 'serve':
        this.#serve(task);
        return { kind: task.kind, outcome: DONE };
      default:
        return assertNever(task, 'task of MissCompensation');
    }
  }

  #list(path: string): FileInfo[] | undefined {
    try {
      return this.#host.origin.list(path);
    } catch (error) {
      if (hasCode(error, 'NOT_FOUND')) return undefined;
      throw error;
    }
  }

  #download({ path, sink }: TaskOf<'download'>): OfflineTaskResults['download'] {
    const { origin } = this.#host;
    const file = origin.read(path);
    if (!file) return undefined;
    origin.counts.bytesRead += file.data.length;
    return { info: file.info, ...this.#pipeTo(sink, file.data) };
  }

  #serve({ to, id, source }: TaskOf<'serve'>): void {
    const content = source instanceof Uint8Array ? source : source && this.#store.get(KEYS.blob + source.blob);
    const header: ContentHeader = content ? { type: 'content', id } : { type: 'content', id, failed: true };
    this.#host.transfer(to, header, content ?? new Uint8Array());
  }

  #pipeTo(sink: OfflineSink, content: Uint8Array): Received {
    if (typeof sink === 'object') this.#store.set(KEYS.blob + sink.blob, content.slice());
    return { sha256: hashOf(content), data: sink === 'memory' ? content.slice() : new Uint8Array() };
  }
}

/** A session server has no tasks and needs no input to start, so it has no runner. */
export const missCompensationRunners: TaskRunners = { 'offline-cache': (host) => new OfflineCacheRunner(host) };
