import type { Cancel } from '../../../core/adapters.js';
import { CoveyError } from '../../../core/errors.js';
import type { FileInfo } from '../../../core/storage.js';
import { LOOK_UPS_AT_ONCE, MAX_LOOK_UPS } from '../../limits.js';
import type { MountId } from '../mounts.js';
import type { Generations } from './generations.js';
import type { EdgeStep } from './outputs.js';
import type { Outcome, VersionChecks } from './version-checks.js';

export interface LookUpWaiter {
  resolve(info: FileInfo | undefined): void;
  reject(error: unknown): void;
}

interface Question {
  readonly mount: MountId;
  readonly path: string;
  readonly known: FileInfo | undefined;
  readonly limitMs: number;
  /** Called once for all who wait. `askedAt` is a moment before the origin was asked. */
  judge(outcome: Outcome, askedAt: number): Outcome;
}

interface LookUp extends Question {
  readonly askedAt: number;
  readonly waiters: LookUpWaiter[];
  readonly cancelTimer: Cancel;
  isOver: boolean;
}

/** The questions about single paths that are put to origins. Calls that ask the same share one. */
export class LookUps {
  readonly #step: EdgeStep;
  readonly #generations: Generations;
  readonly #versionChecks: VersionChecks;
  readonly #latest = new Map<string, LookUp>();
  readonly #slots = new Map<MountId, { running: number; readonly queued: Set<LookUp> }>();

  constructor(step: EdgeStep, generations: Generations, versionChecks: VersionChecks) {
    this.#step = step;
    this.#generations = generations;
    this.#versionChecks = versionChecks;
  }

  ask(question: Question, waiter: LookUpWaiter): void {
    const { mount, path, limitMs } = question;
    const shared = this.#latest.get(path);
    // One that began in an earlier generation may bring that generation's answer.
    if (shared && this.#generations.isCurrent(mount, shared.askedAt)) {
      shared.waiters.push(waiter);
      return;
    }
    const slots = this.#slots.get(mount) ?? { running: 0, queued: new Set<LookUp>() };
    this.#slots.set(mount, slots);
    const cancelTimer = this.#step.after(slots.queued.size < MAX_LOOK_UPS ? limitMs : 0, () => {
      const error = slots.queued.delete(lookUp)
        ? new CoveyError('OVERLOADED', 'too many look-ups are waiting for it.')
        : new CoveyError('TIMEOUT', `it did not answer within ${limitMs} ms.`);
      this.#end(lookUp, { error });
    });
    const askedAt = this.#generations.moment();
    const lookUp: LookUp = { ...question, askedAt, waiters: [waiter], cancelTimer, isOver: false };
    this.#latest.set(path, lookUp);
    slots.queued.add(lookUp);
    this.#fill(slots);
  }

  #fill(slots: { running: number; readonly queued: Set<LookUp> }): void {
    for (const lookUp of slots.queued) {
      if (slots.running >= LOOK_UPS_AT_ONCE) return;
      slots.queued.delete(lookUp);
      slots.running++;
      this.#versionChecks.lookUp(lookUp.path, lookUp.known, (outcome) => {
        slots.running--;
        // An answer that comes too late for its calls is still worth having.
        if (!lookUp.isOver) this.#end(lookUp, outcome);
        else if ('info' in outcome) lookUp.judge(outcome, lookUp.askedAt);
        this.#fill(slots);
      });
    }
  }

  #end(lookUp: LookUp, answer: Outcome): void {
    lookUp.isOver = true;
    lookUp.cancelTimer();
    if (this.#latest.get(lookUp.path) === lookUp) this.#latest.delete(lookUp.path);
    const outcome = lookUp.judge(answer, lookUp.askedAt);
    for (const waiter of lookUp.waiters) {
      if ('info' in outcome) waiter.resolve(outcome.info);
      else waiter.reject(outcome.error);
    }
  }
}
