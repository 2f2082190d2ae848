import type { Cancel } from '../../core/adapters.js';
import type { LinkOutput } from '../../core/outputs.js';
import type { PeerId } from '../../core/peer.js';
import { Timers } from '../../core/timers.js';
import { PAGE_FILES } from '../limits.js';
import type { FileMessage } from '../messages.js';

/** What the parts of a machine share: the time of the step in progress, its outputs, and what is due later. */
export class Turn<Effect> {
  now = 0;
  out: (LinkOutput<FileMessage> | Effect)[] = [];
  readonly #timers = new Timers();

  get deadline(): number | undefined {
    return this.#timers.deadline;
  }

  begin(now: number): void {
    this.now = now;
    this.out = [];
  }

  send(to: PeerId, message: FileMessage): void {
    this.out.push({ type: 'send', to, message });
  }

  after(delayMs: number, action: () => void): Cancel {
    return this.#timers.set(this.now + delayMs, action);
  }

  runDue(): void {
    this.#timers.runDue(this.now);
  }
}

/** Cuts `items` into what fits in a message. There is always a last page, if only an empty one. */
export function* pagesOf<T>(items: readonly T[]): Generator<{ page: T[]; last: boolean }> {
  for (let start = 0; start === 0 || start < items.length; start += PAGE_FILES) {
    yield { page: items.slice(start, start + PAGE_FILES), last: start + PAGE_FILES >= items.length };
  }
}
