import type { Cancel } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import type { PeerId } from '../../../core/peer.js';
import { EARLY_WALK_GAP_MS, MAX_RECHECKED_FOLDERS, WALK_PAUSE_FACTOR } from '../../limits.js';
import type { MountId } from '../mounts.js';
import { type MountStatus, shortProblem } from '../status.js';
import { directoryEntry } from '../tree/page.js';
import { Tree } from '../tree/tree.js';
import type { Listings } from './listings.js';
import type { DirectoryStep } from './outputs.js';
import { Walk } from './walk.js';

/** An edge's request for a recheck. */
export interface Asker {
  readonly edge: PeerId;
  readonly id: number;
}

export interface PollerHost {
  readonly step: DirectoryStep;
  readonly listings: Listings;
  readonly tree: Tree;
  readonly pollMs: number;
  /** Puts changes in the tree, as one update. */
  commit(changes: Tree): void;
  /** Tells an edge, once it has every update so far, that its recheck is done. */
  answer(asker: Asker): void;
  onWalked(mount: string, changes: number, failedListings: number): void;
}

type State =
  /** `isFirst`: the mount has never been listed, so edges are shown each part as it becomes known. */
  | {
      readonly phase: 'walking';
      readonly walk: Walk;
      readonly isFirst: boolean;
      readonly since: number;
      changes: number;
    }
  | { readonly phase: 'waiting'; readonly until: number; readonly cancel: Cancel }
  /** Not yet started, or the origin lists nothing. */
  | { readonly phase: 'idle' };

/** Decides when one mount is listed: in a walk every `pollMs`, and sooner where an edge has a reason to ask. */
export class Poller {
  readonly mount: MountId;
  readonly #host: PollerHost;
  #state: State = { phase: 'idle' };
  #last: { readonly walk: Walk; readonly endedAt: number; readonly tookMs: number } | undefined;
  /** The latest request of each edge that waits for the next walk. A walk in progress may have passed the change by. */
  #awaitingNext = new Map<PeerId, Asker>();
  #earlyWalk: 'none' | 'soon' | 'at-once' = 'none';
  /** The least pause before an early walk. It doubles while they follow each other. */
  #gapMs = EARLY_WALK_GAP_MS;
  /** The folders that are being rechecked, each with those who have asked since its listing was requested. */
  readonly #folders = new Map<string, Asker[]>();

  constructor(host: PollerHost, mount: MountId) {
    this.#host = host;
    this.mount = mount;
  }

  get isOnFirstWalk(): boolean {
    return this.#state.phase === 'walking' && this.#state.isFirst;
  }

  status(): MountStatus {
    const state = this.#state;
    const last = this.#last?.walk;
    const walk =
      state.phase === 'walking' && state.isFirst && (!last || state.walk.reachedRoot) ? state.walk : undefined;
    const { failures = 0, problem } = walk ?? last ?? {};
    const trouble = last?.reachedRoot === false ? 'unreachable' : failures > 0 ? 'degraded' : 'ok';
    return {
      path: this.mount.path,
      state: walk ? 'walking' : trouble,
      listings: this.mount.rules.listings,
      failures,
      ...(problem !== undefined && { problem: shortProblem(problem) }),
      ...(walk && { progress: { listed: walk.listed, waiting: walk.waiting } }),
    };
  }

  start(): void {
    const { tree } = this.#host;
    const { path, origin, rules } = this.mount;
    if (rules.listings) {
      this.#walk();
      return;
    }
    // An edge of an earlier release says "unavailable" of whatever lies in an unlisted directory, never "not found".
    const changes = new Tree();
    if (tree.get(path)?.kind !== 'unlisted') changes.set({ ...directoryEntry(path, origin), kind: 'unlisted' });
    for (const child of tree.children(path)) changes.set({ ...child, kind: 'removed' });
    this.#host.commit(changes);
  }

  /** Commits what a first walk has found so far. Any later walk is one update, so that no edge shows half of it. */
  showProgress(): void {
    if (this.#state.phase === 'walking' && this.#state.isFirst) this.#commit(this.#state);
  }

  recheckMount(asker: Asker, atOnce: boolean): void {
    if (this.#state.phase === 'idle') this.#host.answer(asker);
    else {
      this.#awaitingNext.set(asker.edge, asker);
      this.#walkEarly(atOnce);
    }
  }

  recheckFolder(path: string, asker: Asker): void {
    const later = this.#folders.get(path);
    if (later) later.push(asker);
    else if (this.#state.phase === 'idle' || this.#folders.size >= MAX_RECHECKED_FOLDERS) this.#host.answer(asker);
    else this.#listFolder(path, [asker]);
  }

  forget(edge: PeerId): void {
    this.#awaitingNext.delete(edge);
  }

  checkInvariants(check: InvariantCheck): void {
    const state = this.#state;
    const { path, rules } = this.mount;
    check.that((state.phase !== 'idle') === rules.listings, 'a listed mount is being walked or has a poll due', path);
    check.that(state.phase !== 'walking' || state.walk.waiting > 0, 'a walk that is over has been applied', path);
  }

  #walk(): void {
    const { tree, listings, step } = this.#host;
    const { mount } = this;
    const askers = this.#awaitingNext;
    const root = directoryEntry(mount.path, mount.origin);
    const walk = new Walk({ tree, listings, mount, root, descends: true, onDone: () => this.#onWalked(askers) });
    const isFirst = tree.get(mount.path)?.kind !== 'directory';
    this.#state = { phase: 'walking', walk, isFirst, since: step.now, changes: 0 };
    this.#awaitingNext = new Map();
    this.#earlyWalk = 'none';
    walk.begin();
  }

  #onWalked(askers: Map<PeerId, Asker>): void {
    const { step, pollMs } = this.#host;
    const state = this.#state;
    if (state.phase !== 'walking') return;
    const { walk, since } = state;
    this.#commit(state);
    this.#last = { walk, endedAt: step.now, tookMs: step.now - since };
    // A walk that could not reach the origin has settled nothing.
    if (walk.reachedRoot) for (const asker of askers.values()) this.#host.answer(asker);
    else this.#awaitingNext = new Map([...askers, ...this.#awaitingNext]);
    this.#walkAt(step.now + pollMs);
    const wanted = this.#earlyWalk;
    this.#earlyWalk = 'none';
    if (wanted !== 'none') this.#walkEarly(wanted === 'at-once');
    this.#host.onWalked(this.mount.path, state.changes, walk.failedListings);
  }

  #commit(state: State & { phase: 'walking' }): void {
    const changes = state.walk.takeChanges();
    state.changes += changes.size;
    this.#host.commit(changes);
  }

  /** However often edges ask, the origin rests much longer than the last walk took. An operator's refresh is exempt. */
  #walkEarly(atOnce: boolean): void {
    const { now } = this.#host.step;
    if (this.#earlyWalk !== 'none' && !atOnce) return;
    this.#earlyWalk = atOnce ? 'at-once' : 'soon';
    if (this.#state.phase !== 'waiting' || !this.#last) return;
    const { endedAt, tookMs } = this.#last;
    if (atOnce || now - endedAt > 2 * this.#gapMs) this.#gapMs = EARLY_WALK_GAP_MS;
    const time = atOnce ? now : Math.max(now, endedAt + Math.max(this.#gapMs, WALK_PAUSE_FACTOR * tookMs));
    if (time >= this.#state.until) return;
    this.#gapMs *= 2;
    this.#walkAt(time);
  }

  #walkAt(until: number): void {
    if (this.#state.phase === 'waiting') this.#state.cancel();
    this.#state = { phase: 'waiting', until, cancel: this.#host.step.at(until, () => this.#walk()) };
  }

  #listFolder(path: string, askers: readonly Asker[]): void {
    const { tree, listings } = this.#host;
    const root = tree.get(path);
    if (!root || root.kind === 'file') {
      for (const asker of askers) this.#host.answer(asker);
      return;
    }
    const later: Asker[] = [];
    const onDone = (): void => {
      this.#folders.delete(path);
      this.#onFolderListed(path, walk);
      for (const asker of askers) this.#host.answer(asker);
      if (later.length > 0) this.#listFolder(path, later);
    };
    const walk = new Walk({ tree, listings, mount: this.mount, root, descends: false, onDone });
    this.#folders.set(path, later);
    walk.begin();
  }

  #onFolderListed(path: string, walk: Walk): void {
    // A walk may have removed the folder while it was being listed.
    const kind = this.#host.tree.get(path)?.kind;
    if (!walk.reachedRoot || kind === undefined || kind === 'file') return;
    if (this.#state.phase === 'walking') this.#state.walk.onOvertaken(path);
    this.#host.commit(walk.takeChanges());
    // What changed here seldom changed alone, and new subdirectories are still unlisted.
    if (walk.foundChange && !this.isOnFirstWalk) this.#walkEarly(false);
  }
}
