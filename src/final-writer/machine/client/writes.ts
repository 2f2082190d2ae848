import type { Cancel } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import { CoveyError, closedError, reasonOf, show } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import type { Message } from '../../messages.js';
import { labelOf } from '../../version.js';
import type { FinalWriterCommand } from './inputs.js';
import type { Copy, LocalCopies } from './local-copies.js';
import type { CloseResult } from './outputs.js';
import type { Outcome, Publications } from './publications.js';
import type { Replication } from './replication.js';
import type { Space } from './space.js';
import type { ClientStep } from './step.js';

type WriteCommand = Extract<FinalWriterCommand, { type: 'write' }>;

interface Write extends WriteCommand {
  readonly id: number;
  /** Until it is `stamped`, a write has changed nothing anywhere. */
  phase: 'queued' | 'stamping' | 'stamped';
  aborted: boolean;
  readonly cancel: Cancel;
}

const NO_PRIVILEGE = 'the site that has its write privilege, or one that must be asked about it, is unreachable';
const UNKNOWN = 'The close may have taken effect: read the file to find out.';
const NOTHING_CHANGED = 'Nothing was changed.';
const MAY_TAKE_EFFECT = 'The close may still take effect: read the file to find out.';

/**
 * Takes each close (a write or a removal) through its steps: stamp, save, back up, publish. The closes of one file go
 * one at a time.
 */
export class Writes {
  readonly #step: ClientStep;
  readonly #localCopies: LocalCopies;
  readonly #replication: Replication;
  readonly #publications: Publications;
  readonly #space: Space;
  readonly #byCall = new Map<CallId, Write>();
  readonly #queues = new Map<string, Set<Write>>();

  constructor(
    step: ClientStep,
    localCopies: LocalCopies,
    replication: Replication,
    publications: Publications,
    space: Space,
  ) {
    this.#space = space;
    this.#step = step;
    this.#localCopies = localCopies;
    this.#replication = replication;
    this.#publications = publications;
  }

  get idle(): boolean {
    return this.#byCall.size === 0;
  }

  begin(command: WriteCommand): void {
    const step = this.#step;
    const { path, call } = command;
    const cancel = step.ifSilent(() => {
      this.#fail(write, step.silence('write', path, write.phase === 'stamped' ? MAY_TAKE_EFFECT : NOTHING_CHANGED));
    });
    const write: Write = { ...command, id: step.nextId(), phase: 'queued', aborted: false, cancel };
    this.#byCall.set(call, write);
    this.#queues.set(path, (this.#queues.get(path) ?? new Set<Write>()).add(write));
    this.#startFirst(path);
  }

  onCancel(call: CallId): void {
    const write = this.#byCall.get(call);
    if (write && write.phase !== 'stamped') this.#end(write);
    // A stamped write goes on. Its caller will not see the result, so a lost race has to be reported as an event.
    else if (write) write.aborted = true;
  }

  onReset(): void {
    for (const write of this.#byCall.values()) if (write.phase === 'stamping') this.#askForStamp(write);
  }

  /** Fails the writes that can still be called off. */
  onLeaving(): void {
    for (const write of this.#byCall.values()) if (write.phase !== 'stamped') this.#fail(write, closedError());
  }

  onStamped({ path, id, version, provisional }: Message<'stamped'>): void {
    const write = this.#stamping(path, id);
    if (!write) {
      this.#step.tell({ type: 'abandon', path, id });
      return;
    }
    write.phase = 'stamped';
    const { copies } = this.#step.settings;
    const stored = this.#localCopies.plan(path, { ...version, copies, digest: write.digest }, 'author', provisional);
    this.#space.store({ type: 'save', copy: stored, data: write.data }, [write.call], (result) => {
      if (result.ok) this.#backUp(write, this.#localCopies.add(stored, true));
      else {
        const text = `could not save ${show(path)} in this client's store (${reasonOf(result.error)}).`;
        this.#step.tell({ type: 'abandon', path, id });
        this.#fail(write, new CoveyError('UNAVAILABLE', `${text} The old version stays.`, { cause: result.error }));
      }
    });
  }

  /** The server's answer to a close that gets no stamp. */
  onRefused({ path, id, outcome }: Message<'closed'>): void {
    const write = this.#stamping(path, id);
    if (!write) return;
    if (outcome === 'unchanged') this.#succeed(write, { outcome });
    else if (outcome === 'superseded') this.#succeed(write, { outcome, mine: write.data });
    else if (outcome === 'full') {
      const text = `could not create ${show(path)}: the site server's catalog is full.`;
      this.#fail(write, new CoveyError('OVERLOADED', `${text} Remove files; their room is free after keepRemovedMs.`));
    } else this.#fail(write, unavailable(path, NO_PRIVILEGE, NOTHING_CHANGED));
  }

  checkInvariants(check: InvariantCheck): void {
    let count = 0;
    for (const [path, queue] of this.#queues) {
      [...queue].forEach((write, index) => {
        check.that((write.phase === 'queued') === index > 0, 'only the first write of a file is under way', path);
        check.that(this.#byCall.get(write.call) === write, 'a write in a queue has a call', path);
      });
      count += queue.size;
    }
    check.that(count === this.#byCall.size, "every write is in its file's queue");
  }

  #backUp(write: Write, copy: Copy): void {
    const { copies } = this.#step.settings;
    if (copies === 1) {
      this.#publish(write, copy, false);
      return;
    }
    const done = ({ ok, sent }: { ok: boolean; sent: boolean }): void => {
      const cause = `copies is ${copies}, but too few other clients took one`;
      if (!ok) this.#fail(write, unavailable(write.path, cause, sent ? MAY_TAKE_EFFECT : NOTHING_CHANGED));
      if (ok || sent) this.#publish(write, copy, true);
      else {
        this.#localCopies.discard(copy);
        this.#step.tell({ type: 'abandon', path: write.path, id: write.id });
      }
    };
    this.#replication.place({
      copy,
      calls: [write.call],
      role: 'backup',
      replicas: copies - 1,
      forWrite: true,
      done,
    });
  }

  #publish(write: Write, copy: Copy, again: boolean): void {
    const tell = (outcome: Outcome): boolean => {
      const heard = this.#byCall.has(write.call) && !write.aborted;
      if (outcome === 'committed') this.#succeed(write, { outcome, version: labelOf(copy.version) });
      else if (outcome === 'superseded') this.#succeed(write, { outcome, mine: write.data });
      else if (outcome === 'no-privilege') this.#fail(write, unavailable(write.path, NO_PRIVILEGE, MAY_TAKE_EFFECT));
      else this.#fail(write, unavailable(write.path, 'its answer was lost, and the file has changed since', UNKNOWN));
      return heard;
    };
    this.#publications.publishFor({ id: write.id, copy, calls: [write.call], tell }, again);
  }

  #stamping(path: string, id: number): Write | undefined {
    const [first] = this.#queues.get(path) ?? [];
    return first?.id === id && first.phase === 'stamping' ? first : undefined;
  }

  #startFirst(path: string): void {
    const [first] = this.#queues.get(path) ?? [];
    if (!first) this.#queues.delete(path);
    else if (first.phase === 'queued') this.#askForStamp(first);
  }

  #askForStamp(write: Write): void {
    const { path, id, data, blind, strict } = write;
    write.phase = 'stamping';
    // A restarted server may not know the newest version that this client knows. Sending that version as the base of a
    // blind write makes the server stamp the write above it.
    const base = blind ? this.#localCopies.known(path) : write.base;
    this.#step.tell({ type: 'close', path, id, size: data?.length, blind, base, strict });
  }

  #succeed(write: Write, result: CloseResult): void {
    if (this.#end(write)) this.#step.resolve(write.call, 'write', result);
  }

  #fail(write: Write, error: CoveyError): void {
    if (this.#end(write)) this.#step.reject(write.call, error);
  }

  #end(write: Write): boolean {
    if (!this.#byCall.delete(write.call)) return false;
    write.cancel();
    this.#queues.get(write.path)?.delete(write);
    this.#startFirst(write.path);
    return true;
  }
}

function unavailable(path: string, cause: string, consequence: string): CoveyError {
  return new CoveyError('UNAVAILABLE', `could not write ${show(path)}: ${cause}. ${consequence}`);
}
