import type { Cancel } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import { MAX_FILES_IN_MOTION, storeTimeMs } from '../../limits.js';
import type { Copy, LocalCopies } from './local-copies.js';
import type { ClientStep } from './step.js';

/** Gives readers' copies up to make room, but only once another client has said that it has the file. */
export class Eviction {
  readonly #step: ClientStep;
  readonly #localCopies: LocalCopies;
  readonly #probes = new Map<number, { cancel: Cancel; done(held: boolean): void }>();
  /** Copies that nobody else was found to have, and that are not asked about again for a while. */
  readonly #last = new Set<Copy>();
  #evictingBytes = 0;
  #evictions = 0;

  constructor(step: ClientStep, localCopies: LocalCopies) {
    this.#step = step;
    this.#localCopies = localCopies;
  }

  /** Evicts what is above `maxBytes`. Called at the end of each step. */
  advance(): void {
    const step = this.#step;
    if (step.leaving && step.serverClosed) for (const id of [...this.#probes.keys()]) this.onProbed(id, false);
    const excess = this.#localCopies.bytes - this.#evictingBytes - step.settings.maxBytes;
    if (excess > 0 && this.#probes.size < MAX_FILES_IN_MOTION) this.evict(excess);
  }

  /** Whether an eviction is waiting to hear of another copy. */
  get busy(): boolean {
    return this.#evictions > 0;
  }

  /** Begins to evict copies of this many bytes in all, as far as there are any and the limit on probes allows. */
  evict(bytes: number): void {
    const step = this.#step;
    if (step.leaving || !step.leased) return;
    let left = bytes;
    for (const copy of this.#localCopies.cached) {
      if (left <= 0 || this.#probes.size >= MAX_FILES_IN_MOTION) return;
      if (copy.probe !== undefined || this.#last.has(copy)) continue;
      const size = copy.version.size ?? 0;
      left -= size;
      this.#evictingBytes += size;
      this.#evictions++;
      this.probe(copy, (held) => {
        this.#evictingBytes -= size;
        this.#evictions--;
        if (!this.#localCopies.all.has(copy)) return;
        if (held) this.#localCopies.lose(copy);
        else {
          this.#last.add(copy);
          step.after(step.settings.timeoutMs, () => this.#last.delete(copy));
        }
      });
    }
  }

  onProbed(id: number, held: boolean): void {
    const probe = this.#probes.get(id);
    this.#probes.delete(id);
    probe?.cancel();
    probe?.done(held);
  }

  checkInvariants(check: InvariantCheck): void {
    for (const { path, probe } of this.#localCopies.all) {
      check.that(probe === undefined || this.#probes.has(probe), "a copy's probe is waiting for its answer", path);
    }
    check.that(
      this.#evictingBytes >= 0 && (this.#probes.size > 0 || this.#evictingBytes === 0),
      'bytes count as being evicted only during a probe',
    );
  }

  /** Asks whether another client has a sound copy of this version, or a newer one. */
  probe(copy: Copy, done: (held: boolean) => void): void {
    const step = this.#step;
    const id = step.nextId();
    copy.probe = id;
    step.tell({ type: 'probe', path: copy.path, id, atLeast: copy.version.stamp });
    this.#probes.set(id, {
      cancel: step.after(step.settings.leaseMs + storeTimeMs(copy.version.size), () => this.onProbed(id, false)),
      done: (held) => {
        // Suppose this client probes, B answers that it holds the file, and then B shuts down and hands the file off to
        // this client. B's answer is then out of date. Accepting B's offer clears `copy.probe`, so it is ignored.
        const stands = copy.probe === id;
        if (stands) copy.probe = undefined;
        done(held && stands);
      },
    });
  }
}
