import type { NodeId } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import { DeadlineQueue } from '../../../core/deadline-queue.js';
import { nodeOf, peerOf } from '../../../core/peer.js';
import type { Message } from '../../messages.js';
import type { TreeEntry } from '../tree/page.js';
import { Tree } from '../tree/tree.js';
import { applyChanges, inherit, samePosition, type TreePosition, type TreeSnapshot } from '../tree/updates.js';
import type { EdgeStep } from './outputs.js';

/** An edge's copy of the tree. The edge keeps a session with every directory server, and follows one until that is lost. */
export class Replica {
  tree = new Tree();
  position: TreePosition | undefined;
  readonly #step: EdgeStep;
  /** The directory servers, in order of preference. `starting`: it answers, but has no tree yet. */
  readonly #servers = new Map<string, 'silent' | 'starting' | 'ready'>();
  readonly #rejoins = new DeadlineQueue<string>();
  readonly #rejoinMs: number;
  /** `arriving` is a whole tree on its way. The old one is served until it is complete. */
  #following: { readonly server: string; arriving?: Tree } | undefined;
  #announcedStale = false;

  constructor(step: EdgeStep, directories: readonly NodeId[], leaseMs: number) {
    this.#step = step;
    for (const id of directories) this.#servers.set(peerOf('directory-server', id), 'silent');
    this.#rejoinMs = leaseMs / 10;
  }

  get deadline(): number | undefined {
    return this.#rejoins.next;
  }

  get followed(): NodeId | undefined {
    return this.#following && nodeOf(this.#following.server);
  }

  get followedPeer(): string | undefined {
    return this.#following?.server;
  }

  get anyServerAnswers(): boolean {
    return [...this.#servers.values()].some((state) => state !== 'silent');
  }

  get readyServers(): string[] {
    return [...this.#servers].flatMap(([server, state]) => (state === 'ready' ? [server] : []));
  }

  isServer(peer: string): boolean {
    return this.#servers.has(peer);
  }

  start(stored: TreeSnapshot | undefined): void {
    this.tree = new Tree(stored?.pages);
    this.position = stored?.position;
    for (const server of this.#servers.keys()) this.#step.send(server, { type: 'join' });
  }

  tick(): void {
    for (const server of this.#rejoins.due(this.#step.now)) this.#step.send(server, { type: 'join' });
  }

  onRoster(server: string, ready: boolean): void {
    this.#servers.set(server, ready ? 'ready' : 'starting');
    if (this.#following || !this.#followBest()) return;
    this.#announcedStale = false;
    this.#step.emit({ type: 'staleness', stale: false });
  }

  onReset(server: string): void {
    this.#servers.set(server, 'silent');
    this.#rejoins.set(server, this.#step.now + this.#rejoinMs);
    const isLost = this.#following ? this.#following.server === server && !this.#followBest() : !this.anyServerAnswers;
    if (!isLost || this.#announcedStale) return;
    this.#announcedStale = true;
    this.#step.emit({ type: 'staleness', stale: true });
  }

  /** Applies an update if it starts from this copy's position. Returns the paths that changed, each with what it had. */
  onUpdate(server: string, { from, to, pages }: Message<'update'>): Map<string, TreeEntry | undefined> {
    const changed = new Map<string, TreeEntry | undefined>();
    if (this.#following?.server !== server) return changed;
    if (samePosition(this.position, from)) {
      applyChanges(this.tree, pages, (path, gone) => changed.set(path, changed.get(path) ?? gone));
      this.position = to;
      this.#step.emit({ type: 'save-tree', update: { from, to, pages } });
    }
    // This acknowledges the update. If the update did not fit, it asks for the ones that were missed.
    this.#step.send(server, { type: 'follow', position: this.position });
    return changed;
  }

  /** Takes one part of a whole tree. Returns whether it was the last, so that the tree has been replaced. */
  onPart(server: string, { position, pages, last }: Message<'tree-part'>): boolean {
    if (this.#following?.server !== server) return false;
    const arriving = this.#following.arriving ?? new Tree();
    arriving.append(pages);
    this.#following.arriving = last ? undefined : arriving;
    if (!last) {
      this.#step.send(server, { type: 'next-part' });
      return false;
    }
    if (this.position) inherit(arriving, this.tree);
    this.tree = arriving;
    this.position = position;
    this.#step.emit({ type: 'save-tree', snapshot: { position, pages: arriving.snapshot() } });
    this.#step.send(server, { type: 'follow', position });
    return true;
  }

  checkInvariants(check: InvariantCheck): void {
    const server = this.#following?.server;
    const isRight = server === undefined ? this.readyServers.length === 0 : this.#servers.get(server) !== 'silent';
    check.that(isRight, 'the edge follows a directory server that answers, if any has a tree');
    check.that(this.position !== undefined || this.tree.size === 0, 'a tree that has entries has a position');
  }

  #followBest(): boolean {
    const [server] = this.readyServers;
    this.#following = server === undefined ? undefined : { server };
    if (server !== undefined) this.#step.send(server, { type: 'follow', position: this.position });
    return server !== undefined;
  }
}
