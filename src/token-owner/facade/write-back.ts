import type { Abortable, Cancel } from '../../core/adapters.js';
import { CoveyError, show } from '../../core/errors.js';
import { MAX_UNWRITTEN_KEYS } from '../limits.js';
import type { CacheItem } from '../signals.js';
import type { Token, Tokens } from './tokens.js';

export interface DeferredSet extends Abortable {
  readonly key: string;
  readonly label: string;
  readonly item: CacheItem<unknown>;
  readonly delayMs: number;
  readonly after: readonly string[];
  write(context: { fence: bigint; signal: AbortSignal }): void | Promise<void>;
}

/** A value that the cache has and the source has not. Its node keeps the write token until that is mended. */
interface Unwritten {
  readonly token: Token;
  set: DeferredSet;
  readonly after: Set<Unwritten>;
  /** Another value waits for this one, so it may not be replaced: that could make two values wait for each other. */
  awaited: boolean;
  stopTimer: Cancel | undefined;
  writing: Promise<void> | undefined;
}

/** Write-back. A value goes to the source when its delay is over, when anyone else wants its key, or on `flush`. */
export class WriteBack {
  readonly #tokens: Tokens;
  readonly #onError: (label: string, value: unknown, error: unknown) => void;
  readonly #unwritten = new Map<string, Unwritten>();
  /** Keys with a `set` that waits for its token. A later one must not overtake it. */
  readonly #queued = new Map<string, number>();

  constructor(tokens: Tokens, onError: (label: string, value: unknown, error: unknown) => void) {
    this.#tokens = tokens;
    this.#onError = onError;
  }

  async set(set: DeferredSet): Promise<void> {
    const held = this.#unwritten.get(set.key);
    const sameTags = JSON.stringify(held?.set.item.tags) === JSON.stringify(set.item.tags);
    const replaces = held && sameTags && !held.writing && !held.awaited && !this.#queued.has(set.key);
    const unwritten = replaces ? held : await this.#begin(set);
    unwritten.set = set;
    for (const key of set.after) {
      const earlier = this.#unwritten.get(key);
      if (!earlier || earlier === unwritten) continue;
      earlier.awaited = true;
      unwritten.after.add(earlier);
    }
    const stored = unwritten.token.commit(set.item, true);
    if (!replaces) this.#schedule(unwritten);
    await stored;
  }

  async flush(): Promise<void> {
    const results = await Promise.allSettled([...this.#unwritten.values()].map((unwritten) => this.#write(unwritten)));
    for (const result of results) if (result.status === 'rejected') throw result.reason;
  }

  async #begin(set: DeferredSet): Promise<Unwritten> {
    const { key, signal, item } = set;
    if (this.#unwritten.size + this.#queued.size >= MAX_UNWRITTEN_KEYS) {
      throw new CoveyError(
        'OVERLOADED',
        `${MAX_UNWRITTEN_KEYS} keys are waiting to be written back. Await flush() first.`,
      );
    }
    this.#queued.set(key, (this.#queued.get(key) ?? 0) + 1);
    try {
      const token = await this.#tokens.borrow(key, 'write', { signal, tags: item.tags }, { outlivesCall: true });
      const unwritten = {
        token,
        set,
        after: new Set<Unwritten>(),
        awaited: false,
        stopTimer: undefined,
        writing: undefined,
      };
      this.#unwritten.set(key, unwritten);
      return unwritten;
    } finally {
      const count = (this.#queued.get(key) ?? 1) - 1;
      if (count > 0) this.#queued.set(key, count);
      else this.#queued.delete(key);
    }
  }

  #schedule(unwritten: Unwritten): void {
    const { token, set } = unwritten;
    const write = (): void => void this.#write(unwritten).catch(() => undefined);
    unwritten.stopTimer = this.#tokens.clock.setTimer(set.delayMs, write, { background: true });
    token.onWanted = write;
    token.signal.addEventListener('abort', write);
    if (token.wanted || token.signal.aborted) write();
  }

  #write(unwritten: Unwritten): Promise<void> {
    unwritten.writing ??= this.#writeInOrder(unwritten);
    return unwritten.writing;
  }

  async #writeInOrder(unwritten: Unwritten): Promise<void> {
    using token = unwritten.token;
    unwritten.stopTimer?.();
    const { key, label, item, write } = unwritten.set;
    try {
      await Promise.all([...unwritten.after].map((earlier) => this.#write(earlier)));
      unwritten.after.clear();
      await this.#send(token, `the write-back of ${show(label)}`, write);
      // With the token lost this fails, and the key is invalidated instead. The source has the value either way.
      await token.commit(item).catch(() => undefined);
    } catch (error) {
      token.discard();
      this.#onError(label, item.value, error);
      throw error;
    } finally {
      if (this.#unwritten.get(key) === unwritten) this.#unwritten.delete(key);
    }
  }

  /** The `set` was acknowledged, so it is written even if the token has been lost: the fence lets the source judge. */
  #send(token: Token, what: string, write: DeferredSet['write']): Promise<void> {
    const { clock, timeoutMs } = this.#tokens;
    const controller = new AbortController();
    return new Promise((resolve, reject) => {
      const timeOut = (): void => {
        controller.abort(new CoveyError('TIMEOUT', `${what} took more than ${timeoutMs} ms.`));
        reject(controller.signal.reason);
      };
      const stopTimer = clock.setTimer(timeoutMs, timeOut, { background: true });
      token
        .track(() => write({ fence: token.fence, signal: controller.signal }))
        .finally(stopTimer)
        .then(resolve, reject);
    });
  }
}
