import PQueue from 'p-queue';
import type { FileInfo } from '../../../core/storage.js';
import { outsideCalls } from '../../../runtime/call-context.js';
import type { Watchdogs } from '../../../runtime/timeout.js';
import { mountOf, pathAtOrigin } from '../../machine/mounts.js';
import type { Mount } from '../mounts.js';

const STATS_AT_ONCE = 16;
const MAX_REMEMBERED = 10_000;

/** A listing may round sizes and times, and `stat` must not. This asks the origin, once for each version of a file. */
export class ExactSizes {
  readonly #mounts: readonly (Mount & { readonly queue: PQueue })[];
  readonly #watchdogs: Watchdogs;
  readonly #limitMs: number;
  readonly #answers = new Map<string, Promise<FileInfo>>();

  constructor(mounts: readonly Mount[], watchdogs: Watchdogs, limitMs: number) {
    this.#mounts = mounts.map((mount) => ({ ...mount, queue: new PQueue({ concurrency: STATS_AT_ONCE }) }));
    this.#watchdogs = watchdogs;
    this.#limitMs = limitMs;
  }

  /** Never rejects: if the origin is unreachable, the listing is the best that is known. */
  of(listed: FileInfo): Promise<FileInfo> {
    const key = `${listed.path}\0${listed.version}`;
    const known = this.#answers.get(key);
    if (known) return known;
    // Every later caller gets this answer too, so the origin is asked in no caller's context.
    const answer = outsideCalls(() => this.#ask(listed)).then((info) => {
      if (info?.version !== listed.version) this.#answers.delete(key);
      return info ?? listed;
    });
    if (this.#answers.size >= MAX_REMEMBERED) this.#answers.clear();
    this.#answers.set(key, answer);
    return answer;
  }

  async #ask({ path }: FileInfo): Promise<FileInfo | undefined> {
    const mount = mountOf(this.#mounts, path);
    if (!mount) return undefined;
    try {
      const info = await this.#watchdogs.during({ limitMs: this.#limitMs }, (watchdog) => {
        const { signal } = watchdog;
        const stat = (): Promise<FileInfo | undefined> => mount.origin.stat(pathAtOrigin(mount, path), { signal });
        return watchdog.wait(() => mount.queue.add(stat, { signal }));
      });
      return info?.kind === 'file' ? { ...info, path } : undefined;
    } catch {
      return undefined;
    }
  }
}
