import { cancelStream } from '../../../core/bytes.js';
import { hasCode, reasonOf, show } from '../../../core/errors.js';
import { answerOf } from '../../../core/origins.js';
import { byPath, isChild } from '../../../core/paths.js';
import type { FileInfo, Origin, Store } from '../../../core/storage.js';
import { ContextQueue } from '../../../runtime/context-queue.js';
import type { Watchdog, Watchdogs } from '../../../runtime/timeout.js';
import { checkWhole, NoAnswer, StoreFailure } from '../../errors.js';
import type { OfflineSink, Received } from '../../machine/cache/tasks.js';
import { pipeTo } from './content.js';
import { checkWritable } from './options.js';

const CALLS_AT_ONCE = 16;
/** A write shows no progress, so it is given the time that it would take at this rate: about 128 kbit/s. */
const SLOWEST_BYTES_PER_MS = 16;

/** The machine's tasks on the origin. Each ends in the origin's answer or in NoAnswer, whatever the origin does. */
export class OriginIo {
  readonly #origin: Origin;
  readonly #store: Store;
  readonly #watchdogs: Watchdogs;
  readonly #timeoutMs: number;
  readonly #queue = new ContextQueue(CALLS_AT_ONCE);
  /** How many calls to the origin have timed out. */
  #silences = 0;

  constructor(origin: Origin, store: Store, watchdogs: Watchdogs, timeoutMs: number) {
    this.#origin = origin;
    this.#store = store;
    this.#watchdogs = watchdogs;
    this.#timeoutMs = timeoutMs;
  }

  /**
   * Succeeds on any answer from the origin, even a refusal. A probe bypasses the queue, which may be full of the very
   * calls that hang on a lost origin.
   */
  async probe(): Promise<void> {
    const ask = (watchdog: Watchdog): Promise<unknown> =>
      this.#ask(watchdog, () => this.#origin.stat('/', optionsOf(watchdog)));
    await this.#watchdogs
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

  list(path: string): Promise<FileInfo[] | undefined> {
    return this.#run(async (watchdog) => {
      const infos = await this.#ask(watchdog, () => this.#origin.list(path, optionsOf(watchdog))).catch(
        unless('NOT_FOUND'),
      );
      const children = infos?.filter((info) => isChild(info.path, path));
      return children?.map((info) => checkInfo(info.path, { ...info, size: Math.round(info.size) })).sort(byPath);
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
    const limitMs = this.#timeoutMs + data.length / SLOWEST_BYTES_PER_MS;
    return this.#run(async (watchdog) => {
      const write = (): Promise<FileInfo> => origin.write(path, data, { ...optionsOf(watchdog), ifVersion });
      return checkInfo(path, await this.#ask(watchdog, write, limitMs));
    });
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

  async #ask<T>(watchdog: Watchdog, call: () => Promise<T>, limitMs = this.#timeoutMs): Promise<T> {
    try {
      return await watchdog.wait(call, limitMs);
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
  return { path, kind, size, modifiedAt: Number.isFinite(modifiedAt) ? modifiedAt : 0, version };
}
