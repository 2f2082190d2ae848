import type { Cancel } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import type { CallId } from '../../../core/inputs.js';
import { MAX_FILES_IN_MOTION } from '../../limits.js';
import type { Copy, LocalCopies } from './local-copies.js';
import type { Replication } from './replication.js';
import type { ClientStep } from './step.js';

interface Departure {
  readonly call: CallId;
  /** The copies that are still to be handed off. Undefined until the writes in progress are over. */
  left: Copy[] | undefined;
  readonly stranded: Set<string>;
  inMotion: number;
}

/** Gives copies up, to make room or to shut down, but only once another client has said that it has the file. */
export class Eviction {
  readonly #step: ClientStep;
  readonly #localCopies: LocalCopies;
  readonly #replication: Replication;
  readonly #probes = new Map<number, { cancel: Cancel; done(held: boolean): void }>();
  /** Copies that nobody else was found to have, and that are not asked about again for a while. */
  readonly #last = new Set<Copy>();
  #evictingBytes = 0;
  #departure: Departure | undefined;
  #giveUpAt = Number.POSITIVE_INFINITY;

  constructor(step: ClientStep, localCopies: LocalCopies, replication: Replication) {
    this.#step = step;
    this.#localCopies = localCopies;
    this.#replication = replication;
  }

  leave(call: CallId): void {
    const { now, settings } = this.#step;
    this.#departure = { call, left: undefined, stranded: new Set(), inMotion: 0 };
    this.#giveUpAt = now + settings.timeoutMs;
  }

  /** Evicts, or goes on with the shutdown. Called at the end of each step. `quiet`: no write is in progress. */
  advance(quiet: boolean): void {
    if (!this.#step.leaving) this.#evict();
    else if (this.#departure && (quiet || this.#step.serverClosed)) this.#depart(this.#departure);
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

  #evict(): void {
    const { all, bytes } = this.#localCopies;
    const { maxBytes, timeoutMs } = this.#step.settings;
    if (bytes - this.#evictingBytes <= maxBytes || !this.#step.leased) return;
    for (const copy of this.#localCopies.cached) {
      if (bytes - this.#evictingBytes <= maxBytes || this.#probes.size >= MAX_FILES_IN_MOTION) return;
      if (copy.probe !== undefined || this.#last.has(copy)) continue;
      const size = copy.version.size ?? 0;
      this.#evictingBytes += size;
      this.#probe(copy, (held) => {
        this.#evictingBytes -= size;
        if (!all.has(copy)) return;
        if (held) this.#localCopies.lose(copy);
        else {
          this.#last.add(copy);
          this.#step.after(timeoutMs, () => this.#last.delete(copy));
        }
      });
    }
  }

  #depart(departure: Departure): void {
    const step = this.#step;
    departure.left ??= [...this.#localCopies.all];
    if (step.serverClosed) for (const id of [...this.#probes.keys()]) this.onProbed(id, false);
    const hopeless = step.serverClosed || (!step.leased && step.now >= this.#giveUpAt);
    while (departure.inMotion < MAX_FILES_IN_MOTION) {
      const copy = departure.left.pop();
      if (!copy) break;
      // A copy that is not known to be published cannot be handed off. The server may have published it all the same,
      // with the answer lost, so it counts as stranded.
      if (!hopeless && !copy.draft) this.#handOff(departure, copy);
      else if (copy.role !== 'reader') departure.stranded.add(copy.path);
    }
    if (departure.inMotion > 0) return;
    this.#departure = undefined;
    step.resolve(departure.call, 'leave', [...departure.stranded].sort());
  }

  #handOff(departure: Departure, copy: Copy): void {
    const done = ({ ok }: { ok: boolean }): void => {
      departure.inMotion--;
      if (!ok && this.#localCopies.all.has(copy)) departure.stranded.add(copy.path);
    };
    const role = copy.role === 'author' ? 'author' : 'backup';
    const place = (): void =>
      this.#replication.place({ copy, calls: [], role, replicas: 1, waitForClients: false, done });
    departure.inMotion++;
    if (copy.role !== 'reader') place();
    else this.#probe(copy, (held) => (held ? done({ ok: true }) : place()));
  }

  #probe(copy: Copy, done: (held: boolean) => void): void {
    const step = this.#step;
    const id = step.nextId();
    copy.probe = id;
    step.tell({ type: 'probe', path: copy.path, id, atLeast: copy.version.stamp });
    this.#probes.set(id, {
      cancel: step.after(step.settings.leaseMs, () => this.onProbed(id, false)),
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
