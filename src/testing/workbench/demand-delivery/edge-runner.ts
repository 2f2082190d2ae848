import { assertNever } from '../../../core/assert.js';
import { concatBytes } from '../../../core/bytes.js';
import { CoveyError } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import type { PeerId } from '../../../core/peer.js';
import type { FileInfo } from '../../../core/storage.js';
import type { EdgeCopy, EdgeInput, EdgeOutput, TreeSnapshot } from '../../../demand-delivery/index.js';
import { digestOf } from '../../../demand-delivery/machine/digests.js';
import type { Task } from '../../../demand-delivery/machine/edge/outputs.js';
import { pathAtOrigin } from '../../../demand-delivery/machine/mounts.js';
import type { TaskHost, TaskRunner } from '../task-runner.js';
import { edgeSource, encodeTransfer, type MemorySource, originSource } from './sources.js';
import { afterSaving } from './stored-tree.js';

const REPORTS: readonly EdgeOutput['type'][] = ['resolve', 'reject', 'staleness', 'fetched', 'warning'];

/** One fetch's buffer. Unlike a real node's, it is as long as the file. */
interface Buffered {
  readonly path: string;
  readonly mount: string;
  info?: FileInfo;
  source?: MemorySource;
  bytes: Uint8Array;
  /** The offset up to which readers may see `bytes`. */
  visible: number;
  /** The piece that awaits `accept-piece`. */
  received?: { readonly start: number; readonly bytes: Uint8Array };
  ended: boolean;
}

/** A fetch in progress that is being passed on to another edge. A transfer on the workbench is sent whole, at its end. */
interface Relay {
  readonly task: Task<'serve'>;
  readonly buffer: Buffered | undefined;
  readonly chunks: Uint8Array[];
}

/** Moves and hashes an edge's bytes in memory. Like a real node it decides nothing, so a machine's mistake would show. */
export class EdgeRunner implements TaskRunner<EdgeOutput> {
  readonly #host: TaskHost<EdgeInput>;
  // The store, which outlives a restart.
  readonly #content = new Map<number, Uint8Array>();
  readonly #copies = new Map<number, EdgeCopy>();
  #tree: TreeSnapshot | undefined;
  // The process, which does not.
  readonly #buffers = new Map<number, Buffered>();
  readonly #transfers = new Map<number, Uint8Array>();
  readonly #waiting = new Map<CallId, Task<'deliver-piece'>>();
  readonly #held = new Map<CallId, () => void>();
  readonly #relays = new Map<CallId, Relay>();
  #count = 0;

  constructor(host: TaskHost<EdgeInput>) {
    this.#host = host;
  }

  start(): void {
    for (const map of [this.#buffers, this.#transfers, this.#waiting, this.#held, this.#relays]) map.clear();
    for (const id of this.#content.keys()) if (!this.#copies.has(id)) this.#content.delete(id);
    this.#host.input({ type: 'start', stored: this.#tree, copies: [...this.#copies.values()] });
  }

  isTask(output: EdgeOutput): boolean {
    // A relay that is refused at once gets no `end-read`.
    return !REPORTS.includes(output.type) || (output.type === 'reject' && this.#relays.has(output.call));
  }

  receive(from: PeerId, header: { readonly type: string; readonly id?: number }, content: Uint8Array): void {
    this.#transfers.set(++this.#count, content);
    this.#host.input({ type: 'offered', from, request: header.id ?? 0, transfer: this.#count });
  }

  perform(task: EdgeOutput): void {
    this.#perform(task);
    for (const delivery of [...this.#waiting.values()]) this.#deliverPiece(delivery);
  }

  #perform(task: EdgeOutput): void {
    const host = this.#host;
    const buffer = 'fetch' in task && task.fetch !== undefined ? this.#buffers.get(task.fetch) : undefined;
    switch (task.type) {
      case 'begin-fetch':
        this.#buffers.set(task.fetch, { ...task, bytes: new Uint8Array(0), visible: 0, ended: false });
        break;
      case 'open-source':
        if (buffer) this.#open(task, buffer);
        break;
      case 'receive-piece':
        if (buffer) this.#receivePiece(task, buffer);
        break;
      case 'accept-piece':
        if (buffer) this.#accept(task, buffer);
        break;
      case 'commit':
        this.#copies.set(task.fetch, task.copy);
        host.input({ type: 'stored', copy: task.copy });
        break;
      case 'close-source':
      case 'end-fetch':
        if (buffer) Object.assign(buffer, { source: undefined, received: undefined, ended: task.type === 'end-fetch' });
        break;
      case 'free-buffer':
        if (task.piece === undefined) this.#buffers.delete(task.fetch);
        break;
      case 'check-version':
        host.input(this.#checkVersion(task));
        break;
      case 'deliver-copy':
        this.#deliverStored(task, task.copy.id);
        break;
      case 'deliver-piece':
        if (task.digest) this.#deliverStored(task, task.fetch);
        else this.#waiting.set(task.read, task);
        break;
      case 'release-chunk':
        this.#held.get(task.read)?.();
        host.input({ type: 'delivered', read: task.read, offset: task.end });
        break;
      case 'end-read':
        this.#endRead(task.read);
        break;
      case 'reject':
        this.#endRead(task.call);
        break;
      case 'serve':
        this.#serve(task, buffer);
        break;
      case 'decline':
        this.#transfers.delete(task.transfer ?? 0);
        break;
      case 'erase':
        this.#copies.delete(task.fetch);
        this.#content.delete(task.fetch);
        break;
      case 'prefetch':
        host.input({ type: 'begin-prefetch', info: task.info });
        break;
      case 'sample':
        host.input({ type: 'sampled', users: 0, load: 0 });
        break;
      case 'save-tree':
        this.#tree = afterSaving(this.#tree, task);
        break;
      case 'send':
      case 'reset-peer':
      case 'resolve':
      case 'staleness':
      case 'fetched':
      case 'warning':
        break;
      default:
        assertNever(task, 'output of DemandDelivery');
    }
  }

  #open({ fetch, source, start }: Task<'open-source'>, buffer: Buffered): void {
    const { path, mount } = buffer;
    try {
      if (source.from === 'origin') {
        buffer.source = originSource(this.#host.origin, pathAtOrigin({ path: mount }, path), path);
      } else {
        const body = this.#transfers.get(source.transfer ?? 0) ?? new Uint8Array(0);
        this.#transfers.delete(source.transfer ?? 0);
        buffer.source = edgeSource(body, start);
      }
    } catch (error) {
      this.#host.input({ type: 'source-failed', fetch, error });
      return;
    }
    const { info, digests } = buffer.source ?? {};
    if (buffer.visible === 0) Object.assign(buffer, { info, bytes: new Uint8Array(info?.size ?? 0) });
    this.#host.input({ type: 'source-opened', fetch, info, digests });
  }

  #receivePiece({ fetch, start, end, isLast, hash }: Task<'receive-piece'>, buffer: Buffered): void {
    if (!buffer.source) return;
    try {
      buffer.received = { start, bytes: buffer.source.read(start, end, isLast) };
    } catch (error) {
      this.#host.input({ type: 'source-failed', fetch, error });
      return;
    }
    // A piece arrives here as one chunk, so a fetch that is hashed never resumes in the middle of one.
    this.#host.input({ type: 'piece-received', fetch, digest: hash ? digestOf(buffer.received.bytes) : undefined });
  }

  #accept({ fetch, store }: Task<'accept-piece'>, buffer: Buffered): void {
    if (!buffer.received) return;
    const { start, bytes } = buffer.received;
    buffer.bytes.set(bytes, start);
    buffer.visible = start + bytes.length;
    if (store) this.#content.set(fetch, buffer.bytes.subarray(0, buffer.visible));
  }

  #checkVersion({ task, path, mount }: Task<'check-version'>): EdgeInput {
    try {
      const info = this.#host.origin.stat(pathAtOrigin({ path: mount }, path));
      return { type: 'version-checked', task, version: info?.version, info };
    } catch (error) {
      return { type: 'version-checked', task, error };
    }
  }

  #deliverStored(task: Task<'deliver-copy' | 'deliver-piece'>, fetch: number): void {
    const content = this.#content.get(fetch);
    if (content && content.length >= task.end) {
      this.#hand(task, content);
      return;
    }
    const error = new CoveyError('CORRUPT', 'the stored copy is missing.');
    this.#host.input({ type: 'delivered', read: task.read, offset: task.start, error });
  }

  /** Does nothing while the piece is still to come. */
  #deliverPiece(task: Task<'deliver-piece'>): void {
    const buffer = this.#buffers.get(task.fetch);
    const isThere = buffer !== undefined && buffer.visible >= task.end;
    if (!isThere && buffer && !buffer.ended) return;
    this.#waiting.delete(task.read);
    if (isThere) this.#hand(task, buffer.bytes);
    else this.#host.input({ type: 'delivered', read: task.read, offset: task.start });
  }

  #hand(task: Task<'deliver-copy' | 'deliver-piece'>, file: Uint8Array): void {
    const { read, start, end, sink } = task;
    const chunk = file.slice(start, end);
    const give = (): void => {
      this.#relays.get(read)?.chunks.push(chunk);
      sink?.(chunk);
    };
    if (task.type === 'deliver-piece' && task.holdLast) this.#held.set(read, give);
    else give();
    this.#host.input({ type: 'delivered', read, offset: end });
  }

  #serve(task: Task<'serve'>, buffer: Buffered | undefined): void {
    const { to, request, fetch, copy } = task;
    if (copy) {
      const content = this.#content.get(fetch)?.subarray(request.start, request.end) ?? new Uint8Array(0);
      const header = { type: 'file', id: request.id, path: request.path };
      this.#host.transfer(to, header, encodeTransfer(copy.info, copy.digests, content));
      return;
    }
    // Negative, so that it is none of the ids that a test or the workbench gives to its calls.
    const call = -++this.#count;
    this.#relays.set(call, { task, buffer, chunks: [] });
    this.#host.input({ type: 'relay', call, fetch, start: request.start });
  }

  #endRead(read: CallId): void {
    const relay = this.#relays.get(read);
    for (const map of [this.#waiting, this.#held, this.#relays]) map.delete(read);
    if (!relay) return;
    const { to, request } = relay.task;
    const header = { type: 'file', id: request.id, path: request.path };
    this.#host.transfer(to, header, encodeTransfer(relay.buffer?.info, undefined, concatBytes(relay.chunks)));
  }
}
