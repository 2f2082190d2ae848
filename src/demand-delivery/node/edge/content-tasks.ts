import { assertNever } from '../../../core/assert.js';
import { CoveyError, show } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import { runIn } from '../../../runtime/call-context.js';
import { type Watchdog, Watchdogs } from '../../../runtime/timeout.js';
import type { EdgeTask, Task } from '../../machine/edge/outputs.js';
import { mountOf, pathAtOrigin } from '../../machine/mounts.js';
import type { Mount } from '../mounts.js';
import { ClientRead, type ReadHost } from './client-read.js';
import type { ContentContext } from './content-context.js';
import { Fill } from './fill.js';

/** Hands each of the machine's tasks to the fetch or the read that it belongs to, in the right async context. */
export class ContentTasks implements ReadHost {
  readonly context: ContentContext;
  readonly fills = new Map<number, Fill>();
  readonly reads = new Map<CallId, ClientRead>();
  readonly #mounts: readonly Mount[];
  readonly #timeoutMs: number;
  readonly #watchdogs: Watchdogs;

  constructor(context: ContentContext, mounts: readonly Mount[], timeoutMs: number) {
    this.context = context;
    this.#mounts = mounts;
    this.#timeoutMs = timeoutMs;
    this.#watchdogs = new Watchdogs(context.clock);
  }

  /** The clients' reads in progress. */
  get users(): number {
    let users = 0;
    for (const { isUser } of this.reads.values()) if (isUser) users++;
    return users;
  }

  newRead(signal?: AbortSignal): ClientRead {
    return new ClientRead(this, this.#watchdogs.open({ signal }));
  }

  perform(task: EdgeTask): void {
    switch (task.type) {
      case 'begin-fetch': {
        const callContext = task.read === undefined ? undefined : this.reads.get(task.read)?.callContext;
        this.fills.set(task.fetch, new Fill(this.context, task, this.#mountOf(task.path), callContext));
        break;
      }
      case 'open-source':
        this.#withFill(task.fetch, (fill) => fill.open(task));
        break;
      case 'receive-piece':
        this.#withFill(task.fetch, (fill) => fill.receive(task));
        break;
      case 'accept-piece':
        this.#withFill(task.fetch, (fill) => fill.accept(task));
        break;
      case 'commit':
        this.#withFill(task.fetch, (fill) => fill.commit(task.copy));
        break;
      case 'close-source':
        this.#withFill(task.fetch, (fill) => fill.closeSource());
        break;
      case 'end-fetch':
        this.#withFill(task.fetch, (fill) => fill.end());
        break;
      case 'free-buffer':
        if (task.piece === undefined) this.fills.delete(task.fetch);
        else this.fills.get(task.fetch)?.free(task.piece);
        break;
      case 'check-version':
        this.#checkVersion(task);
        break;
      case 'deliver-copy':
      case 'deliver-piece':
      case 'release-chunk':
        this.reads.get(task.read)?.deliver(task);
        break;
      case 'end-read':
        this.reads.get(task.read)?.end(task);
        break;
      default:
        assertNever(task, 'task of DemandDelivery');
    }
  }

  /** Fails every read with `error`, and waits for the writes that are under way. */
  async close(error: unknown): Promise<void> {
    this.#watchdogs.close(error);
    await Promise.all([...this.fills.values()].map((fill) => fill.close()));
  }

  #withFill(fetch: number, act: (fill: Fill) => unknown): void {
    const fill = this.fills.get(fetch);
    if (fill) runIn(fill.callContext, () => act(fill));
  }

  #checkVersion({ task, path, known, fetch, read }: Task<'check-version'>): void {
    const { driver } = this.context;
    const mount = this.#mountOf(path);
    const fill = fetch === undefined ? undefined : this.fills.get(fetch);
    const reader = read === undefined ? undefined : this.reads.get(read);
    const limitMs = this.#timeoutMs;
    const timeout = (): CoveyError => new CoveyError('TIMEOUT', `it sent nothing for ${limitMs} ms.`);
    const options = { limitMs, timeout, signal: reader?.watchdog.signal };
    const { origin } = mount;
    const own = pathAtOrigin(mount, path);
    const stat = (watchdog: Watchdog): ReturnType<typeof origin.stat> => {
      const { signal } = watchdog;
      return watchdog.wait(() => (origin.probe ? origin.probe(own, { signal, known }) : origin.stat(own, { signal })));
    };
    runIn((fill ?? reader)?.callContext, () => (fill?.watchdogs ?? this.#watchdogs).during(options, stat)).then(
      (info) => driver.input({ type: 'version-checked', task, version: info?.version, info }),
      (error: unknown) => driver.input({ type: 'version-checked', task, error }),
    );
  }

  #mountOf(path: string): Mount {
    const mount = mountOf(this.#mounts, path);
    if (mount) return mount;
    throw new RangeError(`The machine gave a task for ${show(path)}, which is in no mount.`);
  }
}
