import type { NodeId } from '../../../core/adapters.js';
import { DeadlineQueue } from '../../../core/deadline-queue.js';
import { nodeOf, peerOf } from '../../../core/peer.js';
import { type Message, send } from '../../messages.js';
import { Tree } from '../tree/tree.js';
import { applyChanges, inherit, samePosition, type TreePosition, type TreeSnapshot } from '../tree/updates.js';
import type { EdgeOutput } from './inputs.js';

/** An edge's copy of the tree. It is in touch with every directory server, and follows one until that is lost. */
export class Replica {
  tree = new Tree();
  position: TreePosition | undefined;
  /** In order of preference. */
  readonly #servers = new Map<string, 'silent' | 'starting' | 'ready'>();
  readonly #rejoins = new DeadlineQueue<string>();
  readonly #rejoinMs: number;
  /** `arriving` is a whole tree on its way. The old one is served until it is complete. */
  #following: { readonly server: string; arriving?: Tree } | undefined;
  #announcedStale = false;

  constructor(directories: readonly NodeId[], leaseMs: number) {
    for (const id of directories) this.#servers.set(peerOf('directory-server', id), 'silent');
    this.#rejoinMs = leaseMs / 10;
  }

  get deadline(): number | undefined {
    return this.#rejoins.next;
  }

  get followed(): NodeId | undefined {
    return this.#following && nodeOf(this.#following.server);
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

  start(stored: TreeSnapshot | undefined, out: EdgeOutput[]): void {
    this.tree = new Tree(stored?.pages);
    this.position = stored?.position;
    for (const server of this.#servers.keys()) out.push(send(server, { type: 'join' }));
  }

  tick(now: number, out: EdgeOutput[]): void {
    for (const server of this.#rejoins.due(now)) out.push(send(server, { type: 'join' }));
  }

  onRoster(server: string, ready: boolean, out: EdgeOutput[]): void {
    this.#servers.set(server, ready ? 'ready' : 'starting');
    if (this.#following || !this.#followBest(out)) return;
    this.#announcedStale = false;
    out.push({ type: 'staleness', stale: false });
  }

  onReset(now: number, server: string, out: EdgeOutput[]): void {
    this.#servers.set(server, 'silent');
    this.#rejoins.set(server, now + this.#rejoinMs);
    const isLost = this.#following
      ? this.#following.server === server && !this.#followBest(out)
      : !this.anyServerAnswers;
    if (!isLost || this.#announcedStale) return;
    this.#announcedStale = true;
    out.push({ type: 'staleness', stale: true });
  }

  /** The paths that changed. */
  onUpdate(server: string, { from, to, pages }: Message<'update'>, out: EdgeOutput[]): Set<string> {
    const changed = new Set<string>();
    if (this.#following?.server !== server) return changed;
    if (samePosition(this.position, from)) {
      applyChanges(this.tree, pages, (path) => changed.add(path));
      this.position = to;
      out.push({ type: 'save-tree', update: { from, to, pages } });
    }
    // After a gap, this asks for what was missed.
    out.push(send(server, { type: 'follow', position: this.position }));
    return changed;
  }

  /** Whether the tree has now been replaced. */
  onPart(server: string, { position, pages, last }: Message<'tree-part'>, out: EdgeOutput[]): boolean {
    if (this.#following?.server !== server) return false;
    const arriving = this.#following.arriving ?? new Tree();
    arriving.append(pages);
    this.#following.arriving = last ? undefined : arriving;
    if (!last) {
      out.push(send(server, { type: 'next-part' }));
      return false;
    }
    if (this.position) inherit(arriving, this.tree);
    this.tree = arriving;
    this.position = position;
    out.push({ type: 'save-tree' }, send(server, { type: 'follow', position }));
    return true;
  }

  #followBest(out: EdgeOutput[]): boolean {
    const [server] = this.readyServers;
    this.#following = server === undefined ? undefined : { server };
    if (server !== undefined) out.push(send(server, { type: 'follow', position: this.position }));
    return server !== undefined;
  }
}
