import type { Cancel } from '../../../core/adapters.js';
import type { CallId } from '../../../core/inputs.js';
import { trimOldest } from '../../../core/recency.js';
import { MAX_OLD_REMOVALS } from '../../limits.js';
import type { Message } from '../../messages.js';
import { compareVersions, type FileStamp, idOf } from '../../version.js';
import type { Copy, LocalCopies } from './local-copies.js';
import type { FinalWriterResults } from './outputs.js';
import type { ClientStep } from './step.js';

type Conflict = FinalWriterResults['conflicts'][number];

interface Resolution {
  readonly message: Message<'resolve'>;
  /** Answers the call that waits for the server, if one still does. */
  answer: (() => void) | undefined;
}

/**
 * Shows and ends conflicts. A conflict is a write that lost, which its keepers hold until it is resolved. Only the keeper
 * with the author's role answers for it, so that two clients do not both merge it.
 */
export class Conflicts {
  readonly #step: ClientStep;
  readonly #localCopies: LocalCopies;
  /** The resolutions that the server has not confirmed, oldest first. One of an earlier release never does. */
  readonly #unconfirmed = new Map<string, Resolution>();

  constructor(step: ClientStep, localCopies: LocalCopies) {
    this.#step = step;
    this.#localCopies = localCopies;
  }

  list(call: CallId, only: string | undefined): void {
    const step = this.#step;
    const copies = [...this.#localCopies.all].filter((copy) => {
      const { path, version, role, supersededBy } = copy;
      const isWanted = supersededBy && role === 'author' && (only === undefined || path === only);
      return isWanted && this.#localCopies.decided(path, version.stamp) === copy;
    });
    const found: Conflict[] = [];
    let left = copies.length;
    if (left === 0) step.resolve(call, 'conflicts', found);
    for (const copy of copies) {
      step.start({ type: 'load', copy }, [call], (result) => {
        const { path, version, supersededBy } = copy;
        const known = this.#localCopies.known(path);
        const by = supersededBy && compareVersions(known, supersededBy) > 0 ? known : supersededBy;
        // The store works again. The next retry of the report would come too late if the caller resolves the conflict.
        if (result.ok && copy.reportFailed) this.#localCopies.markAndReport(copy);
        if (result.ok && by) found.push({ path, version, by, mine: result.data });
        else if (!result.ok && result.damaged) this.#localCopies.onDamaged(copy);
        else if (!result.ok && left > 0) {
          left = 0;
          step.reject(call, result.error);
        }
        if (--left === 0) step.resolve(call, 'conflicts', found.sort(inOrder));
      });
    }
  }

  /**
   * Drops the write, and has the server tell its other keepers. A call waits for that, but only for a lease, since a
   * resolution that is lost does no harm: the conflict merely comes up again at another keeper.
   */
  resolve(path: string, stamp: FileStamp, call?: CallId): void {
    const step = this.#step;
    const id = idOf(path, stamp);
    const resolution: Resolution = { message: { type: 'resolve', path, stamp }, answer: undefined };
    this.#unconfirmed.get(id)?.answer?.();
    this.#unconfirmed.set(id, resolution);
    trimOldest(this.#unconfirmed, MAX_OLD_REMOVALS);
    this.#drop(path, stamp);
    step.tell(resolution.message);
    if (call === undefined) return;
    const cancel: Cancel = step.after(step.leased ? step.settings.leaseMs : 0, () => resolution.answer?.());
    resolution.answer = () => {
      resolution.answer = undefined;
      cancel();
      step.resolve(call, 'resolve-conflict', undefined);
    };
  }

  onResolved({ path, stamp }: Message<'resolved'>): void {
    this.#drop(path, stamp);
    this.#unconfirmed.get(idOf(path, stamp))?.answer?.();
    this.#unconfirmed.delete(idOf(path, stamp));
  }

  onReset(): void {
    for (const { message } of this.#unconfirmed.values()) this.#step.tell(message);
  }

  #drop(path: string, stamp: FileStamp): void {
    const next = (): Copy | undefined => this.#localCopies.decided(path, stamp);
    for (let copy = next(); copy; copy = next()) this.#localCopies.lose(copy);
  }
}

function inOrder(a: Conflict, b: Conflict): number {
  return a.path === b.path ? compareVersions(a.version, b.version) : a.path < b.path ? -1 : 1;
}
