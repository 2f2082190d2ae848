import { assertNever, InvariantCheck } from '../../../core/assert.js';
import { DeadlineQueue } from '../../../core/deadline-queue.js';
import type { Machine } from '../../../core/machine.js';
import { isWithin, parentOf } from '../../../core/paths.js';
import { kindOf, nodeOf, type PeerId } from '../../../core/peer.js';
import { Step } from '../../../core/step.js';
import type { MirrorMessage } from '../../messages.js';
import { Claims } from '../claims.js';
import { mountOf } from '../mounts.js';
import type { DirectoryServerStatus } from '../status.js';
import type { TreeEntry } from '../tree/page.js';
import { Tree } from '../tree/tree.js';
import { applyChanges, type TreePosition, type TreeSnapshot } from '../tree/updates.js';
import { Followers } from './followers.js';
import type { DirectoryInput } from './inputs.js';
import { checkPolling } from './invariants.js';
import type { DirectoryOutput, DirectoryStep } from './outputs.js';
import { type CheckedDirectorySettings, checkDirectorySettings, type DirectoryServerSettings } from './settings.js';
import { type Listing, Walk } from './walk.js';

/** Walks the origins, joins them into one tree, keeps the edges' copies of it current and tells edges of each other. */
export class DirectoryServer implements Machine<DirectoryInput, DirectoryOutput> {
  readonly kind = 'directory-server';
  readonly #settings: CheckedDirectorySettings;
  readonly #step: DirectoryStep = new Step();
  readonly #followers = new Followers(this.#step, this);
  readonly #claims = new Claims();
  readonly #edges = new Set<PeerId>();
  readonly #walks = new Map<string, Walk>();
  readonly #nextPolls = new DeadlineQueue<string>();
  /** The mounts that must be walked before the tree is worth giving out. */
  readonly #unwalked: Set<string>;
  #started = false;
  #tree = new Tree();
  #position: TreePosition;
  #polls = 0;
  #failedListings = 0;

  constructor(settings: Pick<DirectoryServerSettings, 'mounts' | 'epoch'> & Partial<DirectoryServerSettings>) {
    this.#settings = checkDirectorySettings(settings);
    this.#position = { epoch: this.#settings.epoch, sequence: 0 };
    this.#unwalked = new Set(this.#settings.mounts.map(({ path }) => path));
  }

  get deadline(): number | undefined {
    return this.#nextPolls.next;
  }

  /** Names the present state of the tree. */
  get position(): TreePosition {
    return this.#position;
  }

  snapshot(): TreeSnapshot {
    return { position: this.#position, pages: this.#tree.snapshot() };
  }

  status(): DirectoryServerStatus {
    return {
      ready: this.#ready,
      entries: Math.max(0, this.#tree.size - 1),
      sequence: this.#position.sequence,
      edges: [...this.#edges].map(nodeOf),
      polls: this.#polls,
      failedListings: this.#failedListings,
    };
  }

  step(now: number, input: DirectoryInput): readonly DirectoryOutput[] {
    this.#step.begin(now);
    this.#handle(input);
    // The step's type allows for rejected calls, but this machine takes no calls.
    return this.#step.out as readonly DirectoryOutput[];
  }

  checkInvariants(_now: number): number {
    const check = new InvariantCheck('DirectoryServer');
    this.#followers.checkInvariants(check);
    if (this.#started) {
      const polling = { walks: this.#walks, nextPolls: this.#nextPolls, unwalked: this.#unwalked };
      checkPolling(check, { mounts: this.#settings.mounts, tree: this.#tree, ...polling });
    }
    return check.count;
  }

  get #ready(): boolean {
    return this.#unwalked.size === 0;
  }

  #handle(input: DirectoryInput): void {
    switch (input.type) {
      case 'start':
        this.#onStart(input.stored);
        break;
      case 'listed':
        this.#onListed(input.path, input.listing);
        break;
      case 'message':
        this.#onMessage(input.from, input.message);
        break;
      case 'tick':
        for (const mount of this.#nextPolls.due(this.#step.now)) this.#poll(mount);
        break;
      case 'peer-reset':
        this.#followers.forget(input.peer);
        if (this.#edges.delete(input.peer)) this.#sendRoster();
        break;
      case 'peer-up':
      case 'cancel':
        break;
      default:
        assertNever(input, 'input of DirectoryServer');
    }
  }

  #onMessage(from: PeerId, message: MirrorMessage): void {
    const isEdge = kindOf(from) === 'edge';
    switch (message.type) {
      case 'join':
        if (!isEdge) return;
        this.#edges.add(from);
        this.#sendRoster();
        break;
      case 'follow':
        if (isEdge && this.#ready) this.#followers.onFollow(from, message.position);
        break;
      case 'next-part':
        this.#followers.onNextPart(from);
        break;
      case 'claim':
        if (isEdge) this.#step.send(from, this.#claims.decide(nodeOf(from), message), 'urgent');
        break;
      // These are not meant for a directory server.
      case 'roster':
      case 'current':
      case 'update':
      case 'tree-part':
      case 'claim-reply':
      case 'hello':
      case 'hello-reply':
      case 'have':
      case 'dropped':
      case 'fetch':
      case 'refuse':
      case 'file':
      case 'lease-request':
      case 'lease-grant':
      case 'lease-release':
        break;
      default:
        assertNever(message, 'message of DirectoryServer');
    }
  }

  #onStart(stored: TreeSnapshot | undefined): void {
    this.#started = true;
    if (stored) {
      this.#tree = new Tree(stored.pages);
      this.#position = stored.position;
      this.#unwalked.clear();
      // Before it crashed, the server may have sent update 8 and stored only 7, so it must not number another update 8
      // in that epoch. An empty update from 7 into the new epoch lets edges that are at 7 go on without a whole copy.
      this.#publish([]);
      this.#sendRoster();
    }
    for (const mount of this.#settings.mounts) {
      for (let path = mount.path; !stored && path !== '/'; path = parentOf(path)) {
        this.#tree.set(directory(parentOf(path), ''));
      }
      this.#poll(mount.path);
    }
    this.#tree.pack();
  }

  #poll(mount: string): void {
    const walk = new Walk(this.#tree, directory(mount, mountOf(this.#settings.mounts, mount)?.origin ?? ''));
    this.#walks.set(mount, walk);
    this.#advance(mount, walk);
  }

  #onListed(path: string, listing: Listing): void {
    for (const [mount, walk] of this.#walks) {
      if (!isWithin(path, mount)) continue;
      walk.onListing(path, listing);
      this.#advance(mount, walk);
    }
  }

  /** A whole walk becomes one update, so no edge shows half of it. */
  #advance(mount: string, walk: Walk): void {
    const step = this.#step;
    for (const path of walk.advance()) step.emit({ type: 'list', path, mount });
    if (!walk.done) return;
    const { changes, failedListings } = walk;
    this.#walks.delete(mount);
    this.#nextPolls.set(mount, step.now + this.#settings.pollMs);
    this.#polls++;
    this.#failedListings += failedListings;
    const pages = changes.snapshot();
    applyChanges(this.#tree, pages);
    if (this.#ready) {
      if (changes.size > 0) this.#publish(pages);
    } else if (this.#unwalked.delete(mount) && this.#unwalked.size === 0) {
      step.emit({ type: 'save-tree', snapshot: this.snapshot() });
      this.#sendRoster();
    }
    step.emit({ type: 'polled', mount, changes: changes.size, failedListings });
  }

  #publish(pages: readonly Uint8Array[]): void {
    const from = this.#position;
    this.#position = { epoch: this.#settings.epoch, sequence: from.sequence + 1 };
    const update = { from, to: this.#position, pages };
    this.#step.emit({ type: 'save-tree', update });
    this.#followers.publish(update);
  }

  #sendRoster(): void {
    const edges = [...this.#edges].map(nodeOf);
    for (const edge of this.#edges) this.#step.send(edge, { type: 'roster', edges, ready: this.#ready });
  }
}

function directory(path: string, version: string): TreeEntry {
  return { path, kind: 'directory', size: 0, modifiedAt: 0, version };
}
