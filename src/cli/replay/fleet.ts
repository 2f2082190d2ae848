import { type ChildProcess, fork } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { assertNever } from '../../core/assert.js';
import { CoveyError } from '../../core/errors.js';
import { Watchdog } from '../../runtime/timeout.js';
import type { Answer, Order, Report } from './messages.js';
import type { Source } from './source.js';

/** How long a node may take to answer. It exceeds the cache's own timeouts, so only a stuck process reaches it. */
const SILENCE_LIMIT_MS = 60_000;

/** A node, as the dealer sees it. */
export interface Member {
  ask(order: Order): Promise<Answer>;
}

/** Node processes that are joined by TCP on loopback. Disposal waits until all are gone. */
export class Fleet implements AsyncDisposable {
  readonly members: readonly NodeProcess[];

  constructor(size: number, source: Source) {
    this.members = Array.from({ length: size }, (_, i) => new NodeProcess(`node ${i + 1}`, source));
  }

  async join(maxEntries: number, readOnly: boolean): Promise<void> {
    // Other users of the machine can reach a loopback port, and keys from a log may be private.
    const secret = randomBytes(32).toString('hex');
    const answers = await Promise.all(this.members.map((member) => member.ask({ type: 'listen', secret })));
    const peers = answers.flatMap((answer) => (answer.type === 'listening' ? answer.id : []));
    await Promise.all(this.members.map((member) => member.ask({ type: 'join', peers, maxEntries, readOnly })));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.members.map((member) => member.stop()));
  }
}

class NodeProcess implements Member {
  readonly #name: string;
  readonly #child: ChildProcess;
  readonly #gone: Promise<void>;
  /** Stops when the process fails, which rejects the order under way and all later ones. */
  readonly #watchdog: Watchdog;
  #resolve: ((answer: Answer) => void) | undefined;
  #stopped = false;

  constructor(name: string, source: Source) {
    this.#name = name;
    // The same script with the same flags, so that this works from the build and from the sources.
    this.#child = fork(process.argv[1] ?? '', ['replay-node'], { stdio: ['ignore', 'ignore', 'inherit', 'ipc'] });
    this.#child.on('message', (report: Report) => this.#onReport(report, source));
    this.#gone = new Promise((resolve) => {
      const end = (how: string): void => {
        this.#fail(how);
        resolve();
      };
      this.#child.on('exit', (code, signal) => end(`ended unexpectedly (${signal ?? `exit code ${code}`}).`));
      this.#child.on('error', (error) => end(`could not run: ${error.message}.`));
    });
    const silence = `has not answered for ${SILENCE_LIMIT_MS / 1000} s.`;
    this.#watchdog = new Watchdog({
      limitMs: SILENCE_LIMIT_MS,
      timeout: () => this.#failure(silence),
      background: true,
    });
  }

  ask(order: Order): Promise<Answer> {
    return this.#watchdog.wait(
      () =>
        new Promise<Answer>((resolve) => {
          this.#resolve = resolve;
          this.#send(order);
        }),
    );
  }

  /** Uses SIGKILL: a node holds nothing worth saving, and no other signal ends a suspended process. */
  stop(): Promise<void> {
    // The exit that follows is expected, so it must not be reported as a failure.
    this.#stopped = true;
    this.#child.kill('SIGKILL');
    return this.#gone;
  }

  #send(order: Order): void {
    // A send fails only if the process is exiting, and the 'exit' event gives the better error.
    if (this.#child.connected) this.#child.send(order, () => {});
  }

  #onReport(report: Report, source: Source): void {
    switch (report.type) {
      case 'load':
        this.#send({ type: 'loaded', value: source.read(report.key) });
        break;
      case 'failed':
        this.#fail(`failed: ${report.reason}`);
        break;
      case 'listening':
      case 'done':
      case 'served':
        this.#resolve?.(report);
        break;
      default:
        assertNever(report, 'report of a replay node');
    }
  }

  #fail(how: string): void {
    if (!this.#stopped) this.#watchdog.stop(this.#failure(how));
  }

  #failure(how: string): CoveyError {
    return new CoveyError('UNAVAILABLE', `${this.#name} ${how}`);
  }
}
