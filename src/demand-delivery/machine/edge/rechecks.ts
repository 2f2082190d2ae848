import type { Cancel } from '../../../core/adapters.js';
import type { PeerId } from '../../../core/peer.js';
import { setNewest, trimOldest } from '../../../core/recency.js';
import { FOLDER_RECHECKS, MOUNT_RECHECKS } from '../../limits.js';
import type { MountId } from '../mounts.js';
import type { MountStatus } from '../status.js';
import { Allowance } from './allowance.js';
import type { EdgeStep } from './outputs.js';
import type { Replica } from './replica.js';

const MAX_FOLDERS = 1024;
const MAX_PUT_OFF = 16;

interface Pending {
  readonly folder: string;
  readonly wasUnlisted: boolean;
  readonly waiters: (() => void)[];
  cancelTimer: Cancel;
}

interface MountState {
  all: Allowance;
  readonly byFolder: Map<string, Allowance>;
  /** Folders whose recheck is owed, once the rate allows it. */
  readonly putOff: Set<string>;
}

/** Asks the directory server to list things again, at a bounded rate, and holds calls back until it has. */
export class Rechecks {
  readonly #step: EdgeStep;
  readonly #replica: Replica;
  readonly #leaseMs: number;
  /** What each server says of the mounts. A server of an earlier release says nothing, and answers no recheck. */
  readonly #health = new Map<PeerId, readonly MountStatus[]>();
  readonly #pending = new Map<number, Pending>();
  readonly #mounts = new Map<MountId, MountState>();
  /** The mounts whose part of the tree is not to be trusted until the server has answered `id`. */
  readonly #awaitingWalk = new Map<MountId, { readonly id: number; readonly atOnce: boolean; sentTo?: PeerId }>();
  #lastId = 0;

  constructor(step: EdgeStep, replica: Replica, leaseMs: number) {
    this.#step = step;
    this.#replica = replica;
    this.#leaseMs = leaseMs;
  }

  healthOf(mount: MountId): MountStatus | undefined {
    return this.#health.get(this.#replica.followedPeer ?? '')?.find(({ path }) => path === mount.path);
  }

  isAwaitingWalk(mount: MountId): boolean {
    return this.#awaitingWalk.has(mount);
  }

  /** The origin has changed, so every folder of the mount may be rechecked again at once. */
  askForWalk(mount: MountId, atOnce: boolean): void {
    this.#awaitingWalk.set(mount, { id: ++this.#lastId, atOnce });
    const state = this.#stateOf(mount);
    state.all = new Allowance(MOUNT_RECHECKS);
    state.byFolder.clear();
    this.sendOwed();
  }

  /** Runs `next` once the tree has a new listing of the folder, or at once if none can be had now. */
  askForFolder(mount: MountId, folder: string, next: () => void): void {
    const health = this.healthOf(mount)?.state;
    if (health === undefined) {
      next();
      return;
    }
    const state = this.#stateOf(mount);
    const own = state.byFolder.get(folder) ?? new Allowance(FOLDER_RECHECKS);
    setNewest(state.byFolder, folder, own);
    trimOldest(state.byFolder, MAX_FOLDERS);
    // Listing a folder ahead of the first walk costs the origin little more than the walk would.
    const isAhead = health === 'walking' && this.#isUnlisted(folder);
    const allowedAt = isAhead ? own.nextAt : Math.max(own.nextAt, state.all.nextAt);
    let pending: Pending | undefined;
    if (allowedAt <= this.#step.now) {
      for (const allowance of isAhead ? [own] : [own, state.all]) allowance.spend(this.#step.now);
      pending = this.#send(mount, folder);
    } else {
      pending = [...this.#pending.values()].findLast((other) => other.folder === folder);
      this.#putOff(mount, folder, allowedAt);
    }
    if (pending && health !== 'unreachable') pending.waiters.push(next);
    else next();
  }

  onHealth(server: PeerId, mounts: readonly MountStatus[]): void {
    this.#health.set(server, mounts);
    this.sendOwed();
  }

  onRechecked(server: PeerId, id: number): void {
    if (server !== this.#replica.followedPeer) return;
    for (const [mount, awaited] of this.#awaitingWalk) if (awaited.id === id) this.#awaitingWalk.delete(mount);
    this.#finish(id);
  }

  /** The first walk may reach a folder before its recheck does. */
  onTreeChanged(): void {
    for (const [id, { folder, wasUnlisted }] of [...this.#pending]) {
      if (wasUnlisted && !this.#isUnlisted(folder)) this.#finish(id);
    }
  }

  /** Call it once the replica knows of the reset. */
  onReset(server: PeerId, wasFollowed: boolean): void {
    this.#health.delete(server);
    if (!wasFollowed) return;
    for (const awaited of this.#awaitingWalk.values()) awaited.sentTo = undefined;
    for (const id of [...this.#pending.keys()]) this.#finish(id);
    this.sendOwed();
  }

  /** Asks the server that is now followed for the walks that are still awaited. */
  sendOwed(): void {
    const server = this.#replica.followedPeer;
    if (server === undefined || !this.#health.has(server)) return;
    for (const [{ path }, awaited] of this.#awaitingWalk) {
      if (awaited.sentTo === server) continue;
      awaited.sentTo = server;
      this.#step.send(server, { type: 'recheck', id: awaited.id, path, scope: awaited.atOnce ? 'mount-now' : 'mount' });
    }
  }

  #send(mount: MountId, folder: string): Pending {
    const id = ++this.#lastId;
    const expire = (): void => {
      // Of a folder that has never been listed there is nothing else to say.
      if (this.#isUnlisted(folder) && this.healthOf(mount)?.state === 'walking') {
        pending.cancelTimer = this.#step.after(this.#leaseMs, expire);
      } else this.#finish(id);
    };
    const cancelTimer = this.#step.after(this.#leaseMs, expire);
    const pending: Pending = { folder, wasUnlisted: this.#isUnlisted(folder), waiters: [], cancelTimer };
    this.#pending.set(id, pending);
    this.#step.send(this.#replica.followedPeer ?? '', { type: 'recheck', id, path: folder, scope: 'folder' });
    return pending;
  }

  #putOff(mount: MountId, folder: string, until: number): void {
    const { putOff } = this.#stateOf(mount);
    if (putOff.has(folder) || putOff.size >= MAX_PUT_OFF) return;
    putOff.add(folder);
    this.#step.at(until, () => {
      putOff.delete(folder);
      this.askForFolder(mount, folder, () => {});
    });
  }

  #finish(id: number): void {
    const pending = this.#pending.get(id);
    this.#pending.delete(id);
    pending?.cancelTimer();
    for (const next of pending?.waiters ?? []) next();
  }

  #isUnlisted(folder: string): boolean {
    return this.#replica.tree.get(folder)?.kind === 'unlisted';
  }

  #stateOf(mount: MountId): MountState {
    const state = this.#mounts.get(mount) ?? {
      all: new Allowance(MOUNT_RECHECKS),
      byFolder: new Map(),
      putOff: new Set(),
    };
    this.#mounts.set(mount, state);
    return state;
  }
}
