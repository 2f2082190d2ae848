import type { Clock } from '../../../core/adapters.js';
import { cancelStream } from '../../../core/bytes.js';
import { hasCode, reasonOf, show } from '../../../core/errors.js';
import { answerOf, withLeftOut } from '../../../core/origins.js';
import { byPath, isChild, isPath, isWithin } from '../../../core/paths.js';
import type { FileInfo, Origin, Store } from '../../../core/storage.js';
import { ContextQueue } from '../../../runtime/context-queue.js';
import type { Watchdog, Watchdogs } from '../../../runtime/timeout.js';
import { checkWhole, NoAnswer, StoreFailure } from '../../errors.js';
import { SLOWEST_BYTES_PER_MS } from '../../limits.js';
import type { OfflineSink, OfflineTaskResults, Received } from '../../machine/cache/tasks.js';
import { pipeTo } from './content.js';
import { checkWritable } from './options.js';

const CALLS_AT_ONCE = 16;

/** The machine's tasks on the origin. Each ends in the origin's answer or in NoAnswer, whatever the origin does. */
export class OriginIo {
  readonly #origin: Origin;
  readonly #store: Store;
  readonly #watchdogs: Watchdogs;
  readonly #clock: Clock;
  readonly #timeoutMs: number;
  /** The writes under way, each with the most that have shared the link with it at one time, itself among them. */
  readonly #uploads = new Set<{ sharing: number }>();
  readonly #queue = new ContextQueue(CALLS_AT_ONCE);
  /** How many calls to the origin have timed out. */
  #silences = 0;

  constructor(
    origin: Origin,
    store: Store,
    watchdogs: Watchdogs,
    { clock, timeoutMs }: { clock: Clock; timeoutMs: number },
  ) {
    this.#clock = clock;
    this.#origin = origin;
    this.#store = store;
    this.#watchdogs = watchdogs;
    this.#timeoutMs = timeoutMs;
  }

  /**
   * Gives the origin's `treeId`, and succeeds on any answer, even a refusal. A probe bypasses the queue, which may be
   * full of the very calls that hang on a lost origin.
   */
  probe(onlyTreeId = false): Promise<string | undefined> {
    const origin = this.#origin;
    const ask = async (watchdog: Watchdog): Promise<string | undefined> => {
      if (!onlyTreeId) await this.#ask(watchdog, () => origin.stat('/', optionsOf(watchdog)));
      const treeId = origin.treeId && (await this.#ask(watchdog, async () => origin.treeId?.(optionsOf(watchdog))));
      return typeof treeId === 'string' ? treeId : undefined;
    };
    return this.#watchdogs
      .during({ timeout: () => this.#silence() }, ask)
      .catch(unless('FORBIDDEN', 'NOT_FOUND', 'CONFLICT'));
  }

  stat(path: string): Promise<FileInfo | undefined> {
    return this.#run(async (watchdog) => {
      const info = await this.#ask(watchdog, () => this.#origin.stat(path, optionsOf(watchdog))).catch(
        unless('NOT_FOUND'),
      );
      return info && checkInfo(path, info);
    });
  }

  list(path: string): Promise<OfflineTaskResults['list']> {
    return this.#run(async (watchdog) => {
      const infos = await this.#ask(watchdog, () => this.#origin.list(path, optionsOf(watchdog))).catch(
        unless('NOT_FOUND'),
      );
      if (!infos) return undefined;
      const children = infos.filter((info) => isChild(info.path, path));
      const checked = children.map((info) => checkInfo(info.path, { ...info, size: Math.round(info.size) }));
      const misnamed = infos.map((info) => info.path).filter((each) => !isPath(each) && isWithin(String(each), path));
      return withLeftOut(checked.sort(byPath), [...(infos.leftOut ?? []), ...misnamed]);
    });
  }

  download(path: string, sink: OfflineSink): Promise<(Received & { info: FileInfo }) | undefined> {
    return this.#run(async (watchdog) => {
      const opened = await this.#ask(watchdog, () => this.#origin.read(path, optionsOf(watchdog))).catch(
        unless('NOT_FOUND'),
      );
      if (!opened) return undefined;
      const chunks = opened.body[Symbol.asyncIterator]();
      try {
        const info = checkInfo(path, opened.info);
        if (sink === 'memory') checkWhole(path, info.size);
        const body = { [Symbol.asyncIterator]: () => ({ next: () => this.#ask(watchdog, () => chunks.next()) }) };
        const wrongSize = (): unknown =>
          new NoAnswer(`the origin did not send the ${info.size} bytes of ${show(path)}.`);
        return { info, ...(await pipeTo(this.#store, body, info.size, sink, wrongSize)) };
      } catch (error) {
        // Every failure to reach the origin is a NoAnswer by now, so another error with that code is the store's.
        if (error instanceof NoAnswer || !hasCode(error, 'UNAVAILABLE')) throw error;
        throw new StoreFailure(reasonOf(error), { cause: error });
      } finally {
        cancelStream(chunks);
      }
    });
  }

  write(path: string, data: Uint8Array, ifVersion: string | null): Promise<FileInfo> {
    const origin = checkWritable(this.#origin, path);
    const aloneMs = data.length / SLOWEST_BYTES_PER_MS;
    return this.#run(async (watchdog) => {
      const write = (): Promise<FileInfo> => origin.write(path, data, { ...optionsOf(watchdog), ifVersion });
      const upload = { sharing: 1 };
      const startedAt = this.#clock.now();
      this.#uploads.add(upload);
      for (const each of this.#uploads) each.sharing = Math.max(each.sharing, this.#uploads.size);
      // On a slow link, uploads that each had only their own time would all run out, in every round.
      const countFrom = (): number => startedAt + (upload.sharing - 1) * aloneMs;
      try {
        return checkInfo(path, await this.#ask(watchdog, write, this.#timeoutMs + aloneMs, countFrom));
      } finally {
        this.#uploads.delete(upload);
      }
    });
  }

  removeDirectory(path: string): Promise<void> {
    const origin = checkWritable(this.#origin, path);
    return this.#run((watchdog) =>
      this.#ask(watchdog, async () => origin.removeDirectory?.(path, optionsOf(watchdog))),
    );
  }

  remove(path: string, ifVersion: string): Promise<void> {
    const origin = checkWritable(this.#origin, path);
    return this.#run((watchdog) =>
      this.#ask(watchdog, () => origin.remove(path, { ...optionsOf(watchdog), ifVersion })),
    );
  }

  #run<T>(work: (watchdog: Watchdog) => Promise<T>): Promise<T> {
    const silences = this.#silences;
    return this.#queue.add(() => {
      // A call has timed out while this one was queued. If each queued call had to time out too, a few at a time, the last
      // of a long queue would fail only after many timeouts.
      if (this.#silences !== silences) throw new NoAnswer('the origin has stopped answering.');
      return this.#watchdogs.during({ timeout: () => this.#silence() }, work);
    });
  }

  async #ask<T>(
    watchdog: Watchdog,
    call: () => Promise<T>,
    limitMs = this.#timeoutMs,
    countFrom?: () => number,
  ): Promise<T> {
    try {
      return await watchdog.wait(call, limitMs, countFrom);
    } catch (error) {
      if (error instanceof NoAnswer || answerOf(error)) throw error;
      throw new NoAnswer(`the origin ${show(this.#origin.id)} is unreachable: ${reasonOf(error)}`, error);
    }
  }

  #silence(): NoAnswer {
    this.#silences++;
    return new NoAnswer(`the origin ${show(this.#origin.id)} has not answered for ${this.#timeoutMs} ms.`);
  }
}

function optionsOf({ signal }: Watchdog): { signal: AbortSignal } {
  return { signal };
}

function unless(...codes: readonly ('FORBIDDEN' | 'NOT_FOUND' | 'CONFLICT')[]): (error: unknown) => undefined {
  return (error) => {
    if (!hasCode(error, ...codes)) throw error;
    return undefined;
  };
}

/** Checks the origin's description of a file. A malformed one could not be saved in a record and read back. */
function checkInfo(path: string, info: FileInfo | undefined): FileInfo {
  const { kind, size = -1, modifiedAt = 0, version } = info ?? {};
  if (
    (kind !== 'file' && kind !== 'directory') ||
    !Number.isSafeInteger(size) ||
    size < 0 ||
    typeof version !== 'string'
  ) {
    throw new NoAnswer(`the origin described ${show(path)} without a kind, a size or a version.`);
  }
  const checked: FileInfo = { path, kind, size, modifiedAt: Number.isFinite(modifiedAt) ? modifiedAt : 0, version };
  if (info?.problem !== undefined) return { ...checked, problem: String(info.problem) };
  return info?.isLink === true ? { ...checked, isLink: true } : checked;
}
