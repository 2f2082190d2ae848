import { encode } from '../../../core/encoding/fields.js';
import { show } from '../../../core/errors.js';
import { answerOf } from '../../../core/origins.js';
import type { FileInfo } from '../../../core/storage.js';
import { NoAnswer } from '../../errors.js';
import { KEYS, treeField } from '../../records.js';
import type { Catalog } from './catalog.js';
import type { CatalogStore } from './catalog-store.js';
import { CoalescedTask } from './locks.js';
import type { Procedure, Scheduler } from './scheduler.js';
import type { MissCompensationSettings } from './settings.js';
import type { OfflineSink, OfflineTaskResults } from './tasks.js';

/** Without a `treeId`, an empty origin is doubted if it had this many files. To remove an only file is ordinary. */
const FILES_FOR_DOUBT = 2;

/**
 * Tells a tree that has vanished from one whose files were removed. The mount point of an unmounted share answers every
 * call: it has no files, and it takes new ones, which the next mount hides. So the origin's word that something is
 * missing, and its acceptance of a new file, count only once the tree has been seen to be there. While it is not, the
 * origin counts as unreachable.
 */
export class TreeWatch {
  /** The files whose removal was sent and may have been applied. Their absence is no sign of anything. */
  readonly removing = new Set<string>();
  readonly #scheduler: Scheduler;
  readonly #settings: MissCompensationSettings;
  readonly #catalogStore: CatalogStore;
  readonly #catalog: Catalog;
  readonly #looking: CoalescedTask;
  #treeId: string | undefined;
  #isSaved = true;
  #state: 'unseen' | 'there' | 'vanished' = 'unseen';
  /** What last showed that the tree is there. One `stat` of it usually spares a listing. */
  #witness: string | undefined;

  constructor(scheduler: Scheduler, settings: MissCompensationSettings, catalogStore: CatalogStore) {
    this.#scheduler = scheduler;
    this.#settings = settings;
    this.#catalogStore = catalogStore;
    this.#catalog = catalogStore.catalog;
    this.#looking = new CoalescedTask(scheduler, () => this.#look(), { quiet: true });
  }

  /** Takes the `treeId` that the store had, and compares it with the origin's. */
  start(treeId: string | undefined): void {
    this.#treeId = treeId;
    if (this.#settings.hasTreeId) this.#looking.join();
  }

  /** Asks the origin for any answer. Throws NoAnswer if it gives none, or if its tree has vanished. */
  *probe(): Procedure {
    const treeId = yield* this.#scheduler.perform({ kind: 'probe' });
    yield* this.#judge(this.#settings.hasTreeId ? treeId : undefined);
  }

  /** Throws NoAnswer unless a look that starts no earlier than now finds the tree. Callers share their looks. */
  *confirm(): Procedure {
    if (this.#canTell) yield* this.#looking.request().wait();
  }

  stat(path: string): Procedure<FileInfo | undefined> {
    const ask = (): Procedure<FileInfo | undefined> => this.#scheduler.perform({ kind: 'stat', path });
    return this.#believe(ask, (info) => (info ? undefined : this.#newsOf(path)));
  }

  download(path: string, sink: OfflineSink): Procedure<OfflineTaskResults['download']> {
    const ask = (): Procedure<OfflineTaskResults['download']> =>
      this.#scheduler.perform({ kind: 'download', path, sink });
    return this.#believe(ask, (got) => (got ? undefined : this.#newsOf(path)));
  }

  list(path: string): Procedure<OfflineTaskResults['list']> {
    const ask = (): Procedure<OfflineTaskResults['list']> => this.#scheduler.perform({ kind: 'list', path });
    return this.#believe(ask, (children = []) => {
      const listed = new Set(children.map((child) => child.path));
      if (this.#catalog.childrenOf(path, 'clean').some((known) => !listed.has(known.path))) return 'gone';
      return children.length === 0 ? 'nothing' : undefined;
    });
  }

  get #canTell(): boolean {
    if (this.#settings.hasTreeId) return true;
    if (this.#settings.vanishedTree === 'removed') return false;
    return this.#state === 'vanished' || this.#knows(FILES_FOR_DOUBT);
  }

  #newsOf(path: string): 'gone' | 'nothing' {
    const isKnown = this.#catalog.entryAt(path, 'clean') || this.#catalog.files.get(path)?.change?.base !== undefined;
    return isKnown ? 'gone' : 'nothing';
  }

  /** Asks the origin. `lack` tells whether an answer says that there is `nothing`, or that something known is `gone`. */
  *#believe<T>(ask: () => Procedure<T>, lack: (answer: T) => 'gone' | 'nothing' | undefined): Procedure<T> {
    // The first look learns the `treeId`, before there is anything to lose.
    if (this.#settings.hasTreeId && this.#state === 'unseen') yield* this.#looking.join().wait();
    const first = yield* ask();
    const news = lack(first);
    if (!news || !this.#canTell) return first;
    yield* this.confirm();
    if (news === 'nothing') return first;
    // The share may have been mounted between that answer and the look. Only an answer between two looks is sure.
    const second = yield* ask();
    if (lack(second)) yield* this.confirm();
    return second;
  }

  *#look(): Procedure {
    yield* this.#judge(this.#settings.hasTreeId ? yield* this.#askTreeId() : undefined);
  }

  #askTreeId(): Procedure<string | undefined> {
    return this.#scheduler.perform({ kind: 'probe', onlyTreeId: true });
  }

  *#judge(treeId: string | undefined): Procedure {
    const { origin, vanishedTree } = this.#settings;
    const isSame = treeId !== undefined && treeId === this.#treeId;
    if (!isSame && vanishedTree !== 'removed' && !(yield* this.#isThere(treeId))) {
      const error = new NoAnswer(
        `the origin ${show(origin)} shows none of its files, as a share does that is not mounted, and counts as ` +
          "unreachable. If they were all removed on purpose, start the cache with vanishedTree: 'removed'.",
      );
      if (this.#state !== 'vanished') this.#scheduler.report({ error });
      this.#state = 'vanished';
      throw error;
    }
    // Suppose that a mount point gave the id, and the share came back in time to give the evidence. The mount point
    // would pass for the tree from now on.
    if (!isSame && treeId !== undefined && this.#treeId !== undefined && (yield* this.#askTreeId()) !== treeId) {
      throw new NoAnswer(`the origin ${show(origin)} has just been mounted or unmounted.`);
    }
    this.#state = 'there';
    if (treeId === undefined || (isSame && this.#isSaved)) return;
    this.#treeId = treeId;
    const saving = this.#catalogStore.saveSingle(KEYS.tree, encode(treeField, { id: treeId }));
    // In the background, so that a store that hangs does not make the origin look unreachable.
    this.#isSaved = true;
    this.#scheduler.spawn(saving, (outcome) => {
      this.#isSaved = !('error' in outcome);
    });
  }

  /** Looks for evidence of the tree, where its `treeId` gives none. */
  *#isThere(treeId: string | undefined): Procedure<boolean> {
    // Another `treeId` may be the same tree, mounted anew or restored. Then some file that is known is in it.
    const isReplaced = treeId !== undefined && this.#treeId !== undefined;
    if (!isReplaced && !this.#knows(FILES_FOR_DOUBT)) return true;
    try {
      const path = isReplaced ? undefined : this.#witness;
      if (path && !this.#mayBeStray(path) && (yield* this.#scheduler.perform({ kind: 'stat', path }))) return true;
      this.#witness = yield* this.#findWitness('/', isReplaced && this.#knows(1));
      return this.#witness !== undefined;
    } catch (error) {
      // A mount point refuses nobody.
      if (answerOf(error)) return true;
      throw error;
    }
  }

  /** Finds an entry that this cache cannot have made in a mount point. If `mustBeKnown`, only a known file will do. */
  *#findWitness(directory: string, mustBeKnown: boolean): Procedure<string | undefined> {
    const children = (yield* this.#scheduler.perform({ kind: 'list', path: directory })) ?? [];
    const isKnown = (path: string): boolean => this.#catalog.entryAt(path, 'clean') !== undefined;
    const found = children.find(
      ({ path, kind }) => (!mustBeKnown || (kind === 'file' && isKnown(path))) && !this.#mayBeStray(path),
    );
    if (found) return found.path;
    for (const { path, kind } of children) {
      const isWorthALook = kind === 'directory' && (!mustBeKnown || isKnown(path));
      const below = isWorthALook ? yield* this.#findWitness(path, mustBeKnown) : undefined;
      if (below) return below;
    }
    return undefined;
  }

  /** Whether a new file waits in the log at or below `path`. It may have been written into the mount point. */
  #mayBeStray(path: string): boolean {
    const isNew = (each: string): boolean => {
      const change = this.#catalog.files.get(each)?.change;
      return change !== undefined && change.base === undefined && !change.isDirectory;
    };
    if (isNew(path)) return true;
    for (const below of this.#catalog.recordsBelow(path)) if (isNew(below)) return true;
    return false;
  }

  /** Whether the origin should have at least `count` files. */
  #knows(count: number): boolean {
    let found = 0;
    for (const path of this.#catalog.knownFiles()) if (!this.removing.has(path) && ++found >= count) return true;
    return false;
  }
}
