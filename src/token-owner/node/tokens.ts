import type { Abortable, Clock } from '../../core/adapters.js';
import { CoveyError } from '../../core/errors.js';
import { captureContext } from '../../runtime/call-context.js';
import { onAbort, Watchdog } from '../../runtime/timeout.js';
import type { CacheItem } from '../machine/inputs.js';
import type { BorrowedToken } from '../machine/outputs.js';
import type { CacheDriver } from './protocol.js';

/** A write token in the application's hands. Leaving its `using` block gives it back. */
export class Token implements Disposable {
  readonly fence: bigint;
  readonly current: BorrowedToken<unknown>['current'];
  /** Called when another caller or node starts to wait for it. */
  onWanted: (() => void) | undefined;
  wanted = false;
  readonly #id: number;
  readonly #key: string;
  readonly #tokens: Tokens;
  readonly #watchdog: Watchdog;
  /** The application's code that is running under the token, and its time limit. */
  #running = { what: '', limitMs: 0 };
  /** Tokens are made after an `await` in the call that borrows them, so this is that call's context. */
  readonly #context = captureContext();
  readonly #cleanUp: () => void;
  #committed = false;
  /** Set while work is running that must keep the token until it has stopped. */
  #stopping: AbortController | undefined;
  #closed: { readonly reason: unknown } | undefined;
  /** A change of the source that has begun, and whose result the cache does not have. */
  #unsettledWrite: Promise<unknown> | undefined;

  constructor(tokens: Tokens, key: string, borrowed: BorrowedToken<unknown>, cleanUp: () => void) {
    this.#tokens = tokens;
    this.#key = key;
    this.#id = borrowed.id;
    this.fence = borrowed.fence;
    this.current = borrowed.current;
    this.#cleanUp = cleanUp;
    const timeout = (): CoveyError => {
      const { what, limitMs } = this.#running;
      return new CoveyError('TIMEOUT', `${what} took more than ${limitMs} ms, and lost the write token.`);
    };
    this.#watchdog = new Watchdog({ clock: tokens.clock, timeout, background: true });
  }

  /** Aborts when the token is lost, its work takes too long, or its caller gives up. */
  get signal(): AbortSignal {
    return this.#watchdog.signal;
  }

  /** Whether the source is being changed, so that stopping now would leave it unknown what it holds. */
  get writing(): boolean {
    return this.#unsettledWrite !== undefined;
  }

  abort(reason: unknown): void {
    this.#context.runInAsyncScope(() => this.#watchdog.stop(reason));
  }

  /** Ends the work, unless it is changing the source. Under `runToEnd` it is only asked to stop. */
  close(reason: unknown): void {
    this.#closed = { reason };
    if (this.#stopping) this.#context.runInAsyncScope(() => this.#stopping?.abort(reason));
    else if (!this.writing) this.abort(reason);
  }

  /** Runs the application's code, but stops waiting for it when `signal` aborts. */
  run<T>(what: string, work: () => T | Promise<T>, limitMs = this.#tokens.timeoutMs): Promise<T> {
    this.#running = { what, limitMs };
    return this.#watchdog.wait(work, limitMs);
  }

  /** Like `run` with no time limit. The caller's abort and `close` only reach `work`, which keeps the token until it has stopped. */
  async runToEnd<T>(work: (signal: AbortSignal) => T | Promise<T>, callerSignal: AbortSignal | undefined): Promise<T> {
    const controller = new AbortController();
    this.#stopping = controller;
    const unfollow = [this.signal, callerSignal].map((signal) => {
      if (signal?.aborted) controller.abort(signal.reason);
      return onAbort(signal, () => controller.abort(signal?.reason));
    });
    return this.run('', () => work(controller.signal), Infinity).finally(() => {
      // If the token was lost, its signal has told the work by now.
      for (const cancel of unfollow) cancel();
      if (this.#closed) throw this.#closed.reason;
    });
  }

  /** Like `run`, for code that changes the source. Unless a `commit` follows, the key is invalidated after it. */
  write(what: string, work: () => void | Promise<void>): Promise<void> {
    return this.run(what, () => this.track(work));
  }

  /** Notes a change of the source without waiting on `signal`. */
  track(work: () => void | Promise<void>): Promise<void> {
    const written = (async () => work())();
    this.#unsettledWrite = written;
    return written;
  }

  /** Stores `item`, or without one drops this node's copy. Rejects if the token is no longer this node's. */
  async commit(item: CacheItem<unknown> | undefined, keep = false): Promise<void> {
    this.signal.throwIfAborted();
    await this.#tokens.driver.call(undefined, (call) => ({ type: 'commit', call, token: this.#id, item, keep }));
    this.#unsettledWrite = undefined;
    this.#committed = !keep;
  }

  /** Gives the token back, and drops this node's copy with it. */
  discard(): void {
    this.#tokens.driver.input({ type: 'give-back', token: this.#id, drop: true });
  }

  [Symbol.dispose](): void {
    this.#cleanUp();
    if (this.#committed) return;
    const { driver } = this.#tokens;
    driver.input({ type: 'give-back', token: this.#id, drop: this.writing });
    // Without the token, another node may load the old value, and the write may land only afterwards. So the key is
    // invalidated once the write has ended.
    const invalidate = (): void => driver.input({ type: 'put', key: this.#key });
    this.#unsettledWrite?.then(invalidate, invalidate);
  }
}

/** The tokens that the application has borrowed from the machine. */
export class Tokens {
  readonly driver: CacheDriver;
  readonly clock: Clock;
  readonly timeoutMs: number;
  readonly #held = new Map<number, Token>();
  /** Notices for tokens whose `borrow` has resolved, but whose caller has not run yet. */
  readonly #early = new Map<number, ((token: Token) => void)[]>();
  #whenNoneHeld: (() => void) | undefined;
  #refusal: Error | undefined;

  constructor(driver: CacheDriver, clock: Clock, timeoutMs: number) {
    this.driver = driver;
    this.clock = clock;
    this.timeoutMs = timeoutMs;
  }

  /** The caller's signal ends the wait, and unless the token `outlivesCall`, aborts the token too. */
  async borrow(
    key: string,
    purpose: 'update' | 'write' | 'lock',
    options: (Abortable & { tags?: readonly string[] }) | undefined,
    { outlivesCall = false } = {},
  ): Promise<Token> {
    const tags = options?.tags;
    const signal = outlivesCall ? undefined : options?.signal;
    const notices: ((token: Token) => void)[] = [];
    let id = 0;
    let borrowed: BorrowedToken<unknown>;
    try {
      borrowed = await this.driver.call(options, (call) => {
        id = call;
        this.#early.set(call, notices);
        return { type: 'borrow', call, key, purpose, tags };
      });
    } finally {
      this.#early.delete(id);
    }
    if (this.#refusal) {
      this.driver.input({ type: 'give-back', token: id });
      throw this.#refusal;
    }
    const release = this.driver.hold();
    const unfollow = onAbort(signal, () => token.abort(signal?.reason));
    const token: Token = new Token(this, key, borrowed, () => {
      this.#held.delete(id);
      unfollow();
      release();
      if (this.#held.size === 0) this.#whenNoneHeld?.();
    });
    this.#held.set(id, token);
    if (signal?.aborted) token.abort(signal.reason);
    for (const tell of notices) tell(token);
    return token;
  }

  onLost(id: number, error: unknown): void {
    this.#tell(id, (token) => token.abort(error));
  }

  onWanted(id: number): void {
    this.#tell(id, (token) => {
      token.wanted = true;
      token.onWanted?.();
    });
  }

  /** Gives back every token that arrives from now on. Work that began under one might not finish before the node does. */
  refuseMore(error: Error): void {
    this.#refusal = error;
  }

  /** Aborts all work but changes of the source, and waits for those, which `timeoutMs` bounds. A lock's work has `graceMs`. */
  async finish(error: unknown, graceMs: number): Promise<void> {
    for (const token of this.#held.values()) token.close(error);
    if (this.#held.size === 0) return;
    const cancel = this.clock.setTimer(graceMs, () => {
      for (const token of this.#held.values()) if (!token.writing) token.abort(error);
    });
    await new Promise<void>((resolve) => {
      this.#whenNoneHeld = resolve;
    });
    cancel();
  }

  #tell(id: number, tell: (token: Token) => void): void {
    const token = this.#held.get(id);
    if (token) tell(token);
    else this.#early.get(id)?.push(tell);
  }
}
