import type { NodeId } from '../../../core/adapters.js';
import { DeadlineQueue } from '../../../core/deadline-queue.js';
import { CoveyError, show } from '../../../core/errors.js';
import { earlier } from '../../../core/machine.js';
import type { EdgeOutput } from './inputs.js';

/** Holds back the calls that are made before an edge has a tree to serve. */
export class Readiness {
  ready = false;
  readonly #directories: readonly NodeId[];
  readonly #timeoutMs: number;
  readonly #calls = new DeadlineQueue<number>();
  #settleAt: number | undefined;

  constructor(directories: readonly NodeId[], timeoutMs: number) {
    this.#directories = directories;
    this.#timeoutMs = timeoutMs;
  }

  get deadline(): number | undefined {
    return earlier(this.#calls.next, this.#settleAt);
  }

  /** There is a stored tree. It is served from `at` on, unless a directory server has brought it up to date before. */
  settleFor(at: number): void {
    this.#settleAt = at;
  }

  open(out: EdgeOutput[]): void {
    this.ready = true;
    this.#settleAt = undefined;
    for (const call of this.#calls.due(Number.POSITIVE_INFINITY)) out.push({ type: 'resolve', call });
  }

  wait(now: number, call: number, out: EdgeOutput[]): void {
    if (this.ready) out.push({ type: 'resolve', call });
    else this.#calls.set(call, now + this.#timeoutMs);
  }

  cancel(call: number): void {
    this.#calls.delete(call);
  }

  /** Calls go on waiting while a tree is `coming`: the first walk of a large origin takes a while. */
  tick(now: number, coming: boolean, out: EdgeOutput[]): void {
    if (this.#settleAt !== undefined && this.#settleAt <= now) this.open(out);
    for (const call of this.#calls.due(now)) {
      if (coming || this.#settleAt !== undefined) this.#calls.set(call, now + this.#timeoutMs);
      else out.push({ type: 'reject', call, error: this.#unavailable() });
    }
  }

  #unavailable(): CoveyError {
    return new CoveyError(
      'UNAVAILABLE',
      `this edge has no tree yet, and no directory server (${this.#directories.map(show).join(', ')}) has answered ` +
        `for ${this.#timeoutMs} ms. Check that one is running under the same name.`,
    );
  }
}
