import type { Abortable, Cancel } from '../../core/adapters.js';
import { CoveyError, show } from '../../core/errors.js';
import type { CallContext } from '../../runtime/call-context.js';
import { allOrFirstError } from '../../runtime/calls.js';
import { onAbort, within } from '../../runtime/timeout.js';
import { MAX_UNWRITTEN_KEYS } from '../limits.js';
import type { CacheItem } from '../machine/inputs.js';
import type { Token, Tokens } from './tokens.js';

interface DeferredSet extends Abortable {
  readonly key: string;
  readonly label: string;
  readonly item: CacheItem<unknown>;
  readonly delayMs: number;
  readonly after: readonly string[];
  /** That of the `set` whose value this is. */
  readonly context: CallContext;
  write(context: { fence: bigint; signal: AbortSignal }): void | Promise<void>;
}

/** A value that the cache has and the source has not. Its node keeps the write token until that is mended. */
interface Unwritten {
  set: DeferredSet;
  /** Settles when it has its token, which it asks for only once all that must come before it have theirs. */
  readonly borrowed: Promise<Token>;
  token?: Token;
  readonly after: Set<Unwritten>;
  /** Another value waits for this one, so it may not be replaced: that could make two values wait for each other. */
  awaited?: boolean;
  /** The unwritten values of the same key before and after this one. */
  previous?: Unwritten;
  next?: Unwritten;
  stopTimer?: Cancel;
  writing?: Promise<void>;
}

/** Write-back. A value goes to the source when its delay is over, when anyone else wants its key, or on `flush`. */
export class WriteBack {
  readonly #tokens: Tokens;
  readonly #onError: (label: string, value: unknown, error: unknown) => void;
  readonly #unwritten = new Set<Unwritten>();
  readonly #latest = new Map<string, Unwritten>();

  constructor(tokens: Tokens, onError: (label: string, value: unknown, error: unknown) => void) {
    this.#tokens = tokens;
    this.#onError = onError;
  }

  async set(set: DeferredSet): Promise<void> {
    const after = set.after.flatMap((key) => (key === set.key ? [] : (this.#latest.get(key) ?? [])));
    const latest = this.#latest.get(set.key);
    const sameTags = JSON.stringify(latest?.set.item.tags) === JSON.stringify(set.item.tags);
    for (const earlier of after) earlier.awaited = true;
    if (latest?.token && sameTags && !latest.writing && !latest.awaited && after.every(({ token }) => token)) {
      latest.set = set;
      for (const earlier of after) latest.after.add(earlier);
      return latest.token.commit(set.item, true);
    }
    if (this.#unwritten.size >= MAX_UNWRITTEN_KEYS) {
      throw new CoveyError(
        'OVERLOADED',
        `${MAX_UNWRITTEN_KEYS} keys are waiting to be written back. Await flush() first.`,
      );
    }
    const unwritten: Unwritten = { set, after: new Set(after), borrowed: this.#borrow(set, after, latest) };
    unwritten.previous = latest;
    if (latest) latest.next = unwritten;
    this.#unwritten.add(unwritten);
    this.#latest.set(set.key, unwritten);
    const token = await unwritten.borrowed.catch((error: unknown) => {
      this.#forget(unwritten);
      throw error;
    });
    unwritten.token = token;
    const stored = token.commit(set.item, true);
    this.#schedule(unwritten, token);
    await stored;
  }

  async flush(): Promise<void> {
    await allOrFirstError([...this.#unwritten].filter(({ token }) => token).map((unwritten) => this.#write(unwritten)));
  }

  async #borrow(
    { key, signal, item }: DeferredSet,
    after: Unwritten[],
    previous: Unwritten | undefined,
  ): Promise<Token> {
    // The key's previous set must ask first. And a node that held this token while it waited for an earlier one could
    // deadlock with a node that wants the two in the other order.
    if (previous || after.length > 0)
      await Promise.all([previous?.borrowed.catch(() => undefined), ...after.map(({ borrowed }) => borrowed)]);
    return this.#tokens.borrow(key, 'write', { signal, tags: item.tags }, { outlivesCall: true });
  }

  #forget(unwritten: Unwritten): void {
    const { key } = unwritten.set;
    const { previous, next } = unwritten;
    this.#unwritten.delete(unwritten);
    if (previous) previous.next = next;
    if (next) next.previous = previous;
    if (this.#latest.get(key) !== unwritten) return;
    const earlier = unwritten.token ? undefined : previous;
    if (earlier) this.#latest.set(key, earlier);
    else this.#latest.delete(key);
  }

  #schedule(unwritten: Unwritten, token: Token): void {
    const { set } = unwritten;
    const write = (): void => void this.#write(unwritten).catch(() => undefined);
    unwritten.stopTimer = this.#tokens.clock.setTimer(set.delayMs, write, { background: true });
    token.onWanted = write;
    onAbort(token.signal, write);
    if (token.wanted || token.signal.aborted) write();
  }

  #write(unwritten: Unwritten): Promise<void> {
    unwritten.writing ??= unwritten.set.context.runInAsyncScope(() => this.#writeInOrder(unwritten));
    return unwritten.writing;
  }

  async #writeInOrder(unwritten: Unwritten): Promise<void> {
    using token = await unwritten.borrowed;
    unwritten.stopTimer?.();
    const { label, item, write } = unwritten.set;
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
      this.#forget(unwritten);
    }
  }

  /** The `set` was acknowledged, so it is written even if the token has been lost: the fence lets the source judge. */
  #send(token: Token, what: string, write: DeferredSet['write']): Promise<void> {
    const { clock, timeoutMs } = this.#tokens;
    const timeout = (): CoveyError => new CoveyError('TIMEOUT', `${what} took more than ${timeoutMs} ms.`);
    return within({ clock, limitMs: timeoutMs, timeout, background: true }, (signal) =>
      token.track(() => write({ fence: token.fence, signal })),
    );
  }
}
