import PQueue from 'p-queue';
import type { Clock } from '../../../core/adapters.js';
import { closedError } from '../../../core/errors.js';
import type { FileInfo } from '../../../core/storage.js';
import { Attempt } from '../attempt.js';
import { type Mount, mountOf, pathAtOrigin } from '../mounts.js';

const STATS_AT_ONCE = 16;
const MAX_REMEMBERED = 10_000;

/** A listing may round sizes and times, and `stat` must not. This asks the origin, once for each version of a file. */
export class ExactSizes {
  readonly #mounts: readonly (Mount & { readonly turns: PQueue })[];
  readonly #clock: Clock;
  readonly #limitMs: number;
  readonly #answers = new Map<string, Promise<FileInfo>>();
  readonly #attempts = new Set<Attempt>();

  constructor(mounts: readonly Mount[], clock: Clock, limitMs: number) {
    this.#mounts = mounts.map((mount) => ({ ...mount, turns: new PQueue({ concurrency: STATS_AT_ONCE }) }));
    this.#clock = clock;
    this.#limitMs = limitMs;
  }

  /** Never rejects: with the origin out of reach, the listing is the best that is known. */
  of(listed: FileInfo): Promise<FileInfo> {
    const key = `${listed.path}\0${listed.version}`;
    const known = this.#answers.get(key);
    if (known) return known;
    const answer = this.#ask(listed).then((info) => {
      if (info?.version !== listed.version) this.#answers.delete(key);
      return info ?? listed;
    });
    if (this.#answers.size >= MAX_REMEMBERED) this.#answers.clear();
    this.#answers.set(key, answer);
    return answer;
  }

  close(): void {
    for (const attempt of this.#attempts) attempt.end(closedError());
  }

  async #ask({ path }: FileInfo): Promise<FileInfo | undefined> {
    const mount = mountOf(this.#mounts, path);
    if (!mount) return undefined;
    const attempt = new Attempt(this.#clock, this.#limitMs, this.#attempts);
    const { signal } = attempt;
    try {
      const stat = (): Promise<FileInfo | undefined> => mount.origin.stat(pathAtOrigin(mount, path), { signal });
      const info = await attempt.step(() => mount.turns.add(stat, { signal }));
      return info?.kind === 'file' ? { ...info, path } : undefined;
    } catch {
      return undefined;
    } finally {
      attempt.end();
    }
  }
}
