import { DeadlineQueue } from '../../../core/deadline-queue.js';
import { CoveyError, show } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import { earlier } from '../../../core/machine.js';
import type { NodeId } from '../../../core/peer.js';
import type { EdgeStep } from './outputs.js';

/** Holds back the calls that are made before an edge has a tree to serve. */
export class Readiness {
  ready = false;
  readonly #step: EdgeStep;
  readonly #directories: readonly NodeId[];
  readonly #timeoutMs: number;
  readonly #waiting = new Map<CallId, () => void>();
  readonly #timeouts = new DeadlineQueue<CallId>();
  #serveStoredAt: number | undefined;

  constructor(step: EdgeStep, directories: readonly NodeId[], timeoutMs: number) {
    this.#step = step;
    this.#directories = directories;
    this.#timeoutMs = timeoutMs;
  }

  get deadline(): number | undefined {
    return earlier(this.#timeouts.next, this.#serveStoredAt);
  }

  /** There is a stored tree. It is served from `at` on, unless a directory server has brought it up to date before. */
  serveStoredAt(at: number): void {
    this.#serveStoredAt = at;
  }

  open(): void {
    this.ready = true;
    this.#serveStoredAt = undefined;
    for (const [call, proceed] of this.#waiting) {
      this.cancel(call);
      proceed();
    }
  }

  /** Runs `proceed` once there is a tree, or rejects the call if none comes. */
  wait(call: CallId, proceed: () => void): void {
    if (this.ready) {
      proceed();
      return;
    }
    this.#waiting.set(call, proceed);
    this.#timeouts.set(call, this.#step.now + this.#timeoutMs);
  }

  cancel(call: CallId): void {
    this.#waiting.delete(call);
    this.#timeouts.delete(call);
  }

  /** Calls go on waiting while a tree is `coming`: the first walk of a large origin takes a while. */
  tick(coming: boolean): void {
    const { now } = this.#step;
    if (this.#serveStoredAt !== undefined && this.#serveStoredAt <= now) this.open();
    for (const call of this.#timeouts.due(now)) {
      if (coming || this.#serveStoredAt !== undefined) this.#timeouts.set(call, now + this.#timeoutMs);
      else {
        this.cancel(call);
        this.#step.reject(call, this.#unavailable());
      }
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
