import type { InvariantCheck } from '../../../core/assert.js';
import { type Catalog, factsOf } from './catalog.js';
import type { ServerSettings } from './settings.js';
import type { ServerStep } from './step.js';

type State =
  | { readonly phase: 'off' | 'loading' | 'idle' | 'resting' }
  | {
      readonly phase: 'saving';
      readonly paths: string[];
      readonly revision: number;
      readonly removals: number;
      readonly actions: (() => void)[];
    };

/**
 * Decides which parts of the catalog to store, one batch at a time. After a failed save it rests for a lease, and then
 * tries again. If the server is not durable, it is off.
 */
export class Journal {
  readonly #step: ServerStep;
  readonly #catalog: Catalog;
  readonly #retryMs: number;
  readonly #unsaved = new Set<string>();
  #waiting: (() => void)[] = [];
  #savedRevision = 0;
  #savedRemovals = 0;
  /** The last save failed. Commits then wait for no save, since a store that hangs would delay each of them. */
  #failing = false;
  #state: State;

  constructor(step: ServerStep, settings: ServerSettings, catalog: Catalog) {
    this.#step = step;
    this.#catalog = catalog;
    this.#retryMs = settings.leaseMs;
    this.#state = { phase: settings.durable ? 'loading' : 'off' };
  }

  get loading(): boolean {
    return this.#state.phase === 'loading';
  }

  touch(path: string): void {
    if (this.#state.phase !== 'off') this.#unsaved.add(path);
  }

  /** Runs `restore`, whose changes need no saving, since they come from the store. */
  onLoaded(restore: () => void): void {
    const durable = this.#state.phase !== 'off';
    this.#state = { phase: 'off' };
    restore();
    if (durable) this.#state = { phase: 'idle' };
  }

  /**
   * Runs `action` once the file's entry is stored, or the store has failed. A failure delays no commit, since the
   * content and its version are safe in the client's store.
   */
  whenSaved(path: string, action: () => void): void {
    const state = this.#state;
    if (this.#failing) action();
    else if (this.#unsaved.has(path)) this.#waiting.push(action);
    else if (state.phase === 'saving') state.actions.push(action);
    else action();
  }

  onSaved(ok: boolean): void {
    const state = this.#state;
    if (state.phase !== 'saving') return;
    this.#state = { phase: ok ? 'idle' : 'resting' };
    this.#failing = !ok;
    if (ok) {
      this.#savedRevision = state.revision;
      this.#savedRemovals = state.removals;
    } else {
      for (const path of state.paths) this.#unsaved.add(path);
      state.actions.push(...this.#waiting.splice(0));
      this.#step.after(this.#retryMs, () => {
        this.#state = { phase: 'idle' };
      });
    }
    for (const action of state.actions) action();
  }

  checkInvariants(check: InvariantCheck): void {
    const { phase } = this.#state;
    check.that(
      (phase !== 'idle' && phase !== 'off') || this.#unsaved.size === 0,
      'a change is saved as soon as the store is free',
    );
    check.that(
      this.#waiting.length === 0 || this.#unsaved.size > 0,
      'a commit waits only for a change that is unsaved',
    );
  }

  /** Begins the next save, if one is due. Called at the end of each step. */
  flush(): void {
    const { progress, oldRemovals } = this.#catalog;
    const advanced = progress.revision !== this.#savedRevision;
    if (this.#state.phase !== 'idle' || (this.#unsaved.size === 0 && !advanced)) return;
    const paths = [...this.#unsaved];
    this.#unsaved.clear();
    this.#state = {
      phase: 'saving',
      paths,
      revision: progress.revision,
      removals: oldRemovals.revision,
      actions: this.#waiting,
    };
    this.#waiting = [];
    this.#step.emit({
      type: 'save',
      files: paths.flatMap((path) => this.#catalog.get(path) ?? []).map(factsOf),
      progress: advanced ? progress.stamps : undefined,
      ...(oldRemovals.revision === this.#savedRemovals ? {} : { removals: oldRemovals.all }),
      forgotten: paths.filter((path) => !this.#catalog.get(path)),
    });
  }
}
