import type { CallId } from '../../../core/inputs.js';
import { MAX_FILES_IN_MOTION } from '../../limits.js';
import type { Eviction } from './eviction.js';
import type { Copy, LocalCopies } from './local-copies.js';
import type { Replication } from './replication.js';
import type { ClientStep } from './step.js';
import { copiesWanted } from './upkeep.js';

/** After `timeoutMs`, a client gives up on the remaining files once this many in a row were taken by nobody. */
const MAX_FAILURES = 2 * MAX_FILES_IN_MOTION;

interface Progress {
  readonly call: CallId;
  readonly forGood: boolean;
  readonly giveUpAt: number;
  /** The copies that are still to be handed off, and all that have been listed for that. */
  left: Copy[];
  readonly listed: Set<Copy>;
  readonly stranded: Set<string>;
  inMotion: number;
  failures: number;
}

/** Hands off what depends on a client that shuts down, so that each version is left with as many keepers as before. */
export class Departure {
  readonly #step: ClientStep;
  readonly #localCopies: LocalCopies;
  readonly #replication: Replication;
  readonly #eviction: Eviction;
  #progress: Progress | undefined;

  constructor(step: ClientStep, localCopies: LocalCopies, replication: Replication, eviction: Eviction) {
    this.#step = step;
    this.#localCopies = localCopies;
    this.#replication = replication;
    this.#eviction = eviction;
  }

  begin(call: CallId, forGood: boolean): void {
    const giveUpAt = this.#step.now + this.#step.settings.timeoutMs;
    this.#progress = {
      call,
      forGood,
      giveUpAt,
      left: [],
      listed: new Set(),
      stranded: new Set(),
      inMotion: 0,
      failures: 0,
    };
  }

  /** Called at the end of each step. `quiet`: no write is in progress. */
  advance(quiet: boolean): void {
    const step = this.#step;
    const progress = this.#progress;
    if (!progress || !(quiet || step.serverClosed)) return;
    const isStuck = !step.leased || progress.failures >= MAX_FAILURES;
    const hopeless = step.serverClosed || (isStuck && step.now >= progress.giveUpAt);
    while (progress.inMotion < MAX_FILES_IN_MOTION) {
      const copy = this.#next(progress);
      if (!copy) break;
      if (!this.#localCopies.all.has(copy)) continue;
      // A copy that is not known to be published cannot be handed off. The server may have published it all the same,
      // with the answer lost, so it counts as stranded.
      if (!hopeless && !copy.draft) this.#handOff(progress, copy);
      else if (copy.role !== 'reader') progress.stranded.add(copy.path);
    }
    if (progress.inMotion > 0) return;
    this.#progress = undefined;
    if (progress.forGood) this.#abandon(progress.stranded);
    step.resolve(progress.call, 'leave', [...progress.stranded].sort());
  }

  /** A read that began before the departure can bring a copy during it, and that may by then be the last one. */
  #next(progress: Progress): Copy | undefined {
    if (progress.left.length === 0 && progress.inMotion === 0) {
      progress.left = [...this.#localCopies.all].filter((copy) => !progress.listed.has(copy));
      for (const copy of progress.left) progress.listed.add(copy);
    }
    return progress.left.pop();
  }

  /** Tells the server that this client will not be back with these files, so that listings stop showing them. */
  #abandon(paths: ReadonlySet<string>): void {
    for (const { path, version } of this.#localCopies.all) {
      if (paths.has(path)) this.#step.tell({ type: 'lost', path, stamp: version.stamp });
    }
    for (const path of paths) this.#step.tell({ type: 'copy-gone', path });
  }

  #handOff(progress: Progress, copy: Copy): void {
    const end = (taken: number): void => {
      progress.inMotion--;
      const isStranded = (taken === 0 || copy.reportFailed === true) && this.#localCopies.all.has(copy);
      progress.failures = isStranded ? progress.failures + 1 : 0;
      if (isStranded) progress.stranded.add(copy.path);
    };
    const done = ({ taken }: { taken: number }): void => {
      // The heir of a write that lost assumes that the loss was reported, so this is the last chance to report it.
      if (taken > 0 && copy.reportFailed) this.#localCopies.markAndReport(copy, () => end(taken));
      else end(taken);
    };
    const role = copy.role === 'author' ? 'author' : 'backup';
    // The other keepers are asked first, and count. So just one client that did not keep the version is added.
    const replicas = copiesWanted(copy, this.#step.settings) ?? 1;
    const place = (): void => this.#replication.place({ copy, calls: [], role, replicas, done });
    progress.inMotion++;
    if (copy.role !== 'reader') place();
    else this.#eviction.probe(copy, (held) => (held ? done({ taken: 1 }) : place()));
  }
}
