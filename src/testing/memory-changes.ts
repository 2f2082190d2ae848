import { checkOptions, checkText } from '../core/arguments.js';
import type { ChangeFeed, ChangeListener, Invalidation } from '../core/change-feed.js';
import { CoveyError } from '../core/errors.js';

/** A change feed that a test drives. Give the same one to every node of the fleet. */
export interface MemoryChanges extends ChangeFeed {
  /** How many streams are open. */
  readonly readers: number;
  /** Reports a commit. Call it once your source shows the change. */
  commit(...invalidations: Invalidation[]): void;
  /** Holds back commits and barriers until the result is called. */
  stall(): () => void;
  /** Breaks every open stream, and loses what was held back. */
  disconnect(): void;
}

/** A `ChangeFeed` in memory. It uses no clock, so it also works in a `Simulation`. */
export function memoryChanges(options: { id?: string } = {}): MemoryChanges {
  checkOptions('memoryChanges', options, ['id']);
  /** For each open stream, what is being held back. */
  const streams = new Map<ChangeListener, (() => void)[]>();
  const stalls = new Set<object>();
  const pass = (): void => {
    for (const held of streams.values()) while (stalls.size === 0 && held.length > 0) held.shift()?.();
  };
  return {
    id: checkText('id', options.id ?? 'memory', 256),
    get readers() {
      return streams.size;
    },
    async open(listener) {
      const held: (() => void)[] = [];
      listener.signal.throwIfAborted();
      streams.set(listener, held);
      listener.signal.addEventListener('abort', () => streams.delete(listener));
      return {
        catchUp: () =>
          new Promise((resolve) => {
            held.push(resolve);
            pass();
          }),
      };
    },
    commit(...invalidations) {
      for (const [listener, held] of streams) held.push(() => listener.invalidate(invalidations));
      pass();
    },
    stall() {
      const stall = {};
      stalls.add(stall);
      return () => {
        stalls.delete(stall);
        pass();
      };
    },
    disconnect() {
      for (const listener of [...streams.keys()])
        listener.fail(new CoveyError('UNAVAILABLE', 'the feed was disconnected.'));
    },
  };
}
