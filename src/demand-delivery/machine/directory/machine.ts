import { DeadlineQueue } from '../../../core/deadline-queue.js';
import type { CancelInput, LinkInput } from '../../../core/inputs.js';
import type { Machine } from '../../../core/machine.js';
import type { LinkOutput } from '../../../core/outputs.js';
import { isWithin, parentOf } from '../../../core/paths.js';
import { kindOf, nodeOf } from '../../../core/peer.js';
import type { FileInfo } from '../../../core/storage.js';
import type { DirectoryServerStatus } from '../../api.js';
import { type MirrorMessage, send, sendUrgently } from '../../messages.js';
import { Claims } from '../claims.js';
import type { TreeEntry } from '../tree/page.js';
import { Tree } from '../tree/tree.js';
import { applyChanges, type TreePosition, type TreeSnapshot, type TreeUpdate } from '../tree/updates.js';
import { Followers } from './followers.js';
import { type Listing, Walk } from './walk.js';

export interface DirectoryServerSettings {
  /** The ids of the origins, by the paths at which they are mounted. */
  readonly mounts: Readonly<Record<string, string>>;
  readonly pollMs: number;
  /** Differs for each start of each directory server. */
  readonly epoch: string;
}

/** What a `DirectoryServer` machine takes. */
export type DirectoryInput =
  | LinkInput<MirrorMessage>
  | CancelInput
  /** Comes first, with the tree of the last run if there is one. */
  | { readonly type: 'start'; readonly stored?: TreeSnapshot }
  | {
      readonly type: 'listed';
      readonly path: string;
      readonly listing: readonly FileInfo[] | 'not-found' | 'forbidden' | 'failed';
    };

/** What a `DirectoryServer` machine gives. */
export type DirectoryOutput =
  | LinkOutput<MirrorMessage>
  /** List this directory at its origin, and answer with `listed`. */
  | { readonly type: 'list'; readonly path: string }
  | { readonly type: 'polled'; readonly mount: string; readonly changes: number; readonly failedListings: number }
  /** Store the update, or without one the whole tree. */
  | { readonly type: 'save-tree'; readonly update?: TreeUpdate };

export type DirectoryCommand = Exclude<DirectoryInput, LinkInput<MirrorMessage> | CancelInput>;
export type DirectoryEffect = Exclude<DirectoryOutput, LinkOutput<MirrorMessage>>;

/** Walks the origins, joins them into one tree, keeps the edges' copies of it current and tells edges of each other. */
export class DirectoryServer implements Machine<DirectoryInput, DirectoryOutput> {
  readonly #config: DirectoryServerSettings;
  readonly #followers = new Followers(this);
  readonly #claims = new Claims();
  readonly #edges = new Set<string>();
  readonly #walks = new Map<string, Walk>();
  readonly #nextPolls = new DeadlineQueue<string>();
  /** The mounts that must be walked before the tree is worth giving out. */
  readonly #unwalked: Set<string>;
  #tree = new Tree();
  #position: TreePosition;
  #polls = 0;
  #failedListings = 0;

  constructor(config: DirectoryServerSettings) {
    this.#config = config;
    this.#position = { epoch: config.epoch, sequence: 0 };
    this.#unwalked = new Set(Object.keys(config.mounts));
  }

  get deadline(): number | undefined {
    return this.#nextPolls.next;
  }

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
    const out: DirectoryOutput[] = [];
    if (input.type === 'start') this.#onStart(now, input.stored, out);
    else if (input.type === 'listed') this.#onListed(now, input.path, input.listing, out);
    else if (input.type === 'tick') for (const mount of this.#nextPolls.due(now)) this.#poll(now, mount, out);
    else if (input.type === 'message' && kindOf(input.from) === 'edge') this.#onMessage(input.from, input.message, out);
    else if (input.type === 'peer-reset') {
      this.#followers.forget(input.peer);
      if (this.#edges.delete(input.peer)) this.#sendRoster(out);
    }
    return out;
  }

  get #ready(): boolean {
    return this.#unwalked.size === 0;
  }

  #onStart(now: number, stored: TreeSnapshot | undefined, out: DirectoryOutput[]): void {
    if (stored) {
      this.#tree = new Tree(stored.pages);
      this.#position = stored.position;
      this.#unwalked.clear();
      // Edges may have seen updates that were never stored, so their numbers must not be used again. An empty update
      // into the new epoch spares the other edges a copy of the whole tree.
      this.#publish([], out);
      this.#sendRoster(out);
    }
    for (const mount of Object.keys(this.#config.mounts)) {
      for (let path = mount; !stored && path !== '/'; path = parentOf(path))
        this.#tree.set(directory(parentOf(path), ''));
      this.#poll(now, mount, out);
    }
  }

  #onMessage(from: string, message: MirrorMessage, out: DirectoryOutput[]): void {
    if (message.type === 'join') {
      this.#edges.add(from);
      this.#sendRoster(out);
    } else if (message.type === 'follow' && this.#ready) this.#followers.onFollow(from, message.position, out);
    else if (message.type === 'next-part') this.#followers.onNextPart(from, out);
    else if (message.type === 'claim') out.push(sendUrgently(from, this.#claims.decide(nodeOf(from), message)));
  }

  #poll(now: number, mount: string, out: DirectoryOutput[]): void {
    const walk = new Walk(this.#tree, directory(mount, this.#config.mounts[mount] ?? ''));
    this.#walks.set(mount, walk);
    this.#advance(now, mount, walk, out);
  }

  #onListed(now: number, path: string, listing: Listing, out: DirectoryOutput[]): void {
    for (const [mount, walk] of this.#walks) {
      if (!isWithin(path, mount)) continue;
      walk.onListing(path, listing);
      this.#advance(now, mount, walk, out);
    }
  }

  /** A whole walk becomes one update, so no edge shows half of it. */
  #advance(now: number, mount: string, walk: Walk, out: DirectoryOutput[]): void {
    for (const path of walk.advance()) out.push({ type: 'list', path });
    if (!walk.done) return;
    const { changes, failedListings } = walk;
    this.#walks.delete(mount);
    this.#nextPolls.set(mount, now + this.#config.pollMs);
    this.#polls++;
    this.#failedListings += failedListings;
    const pages = changes.snapshot();
    applyChanges(this.#tree, pages);
    if (this.#ready) {
      if (changes.size > 0) this.#publish(pages, out);
    } else if (this.#unwalked.delete(mount) && this.#unwalked.size === 0) {
      out.push({ type: 'save-tree' });
      this.#sendRoster(out);
    }
    out.push({ type: 'polled', mount, changes: changes.size, failedListings });
  }

  #publish(pages: readonly Uint8Array[], out: DirectoryOutput[]): void {
    const from = this.#position;
    this.#position = { epoch: this.#config.epoch, sequence: from.sequence + 1 };
    const update = { from, to: this.#position, pages };
    out.push({ type: 'save-tree', update });
    this.#followers.publish(update, out);
  }

  #sendRoster(out: DirectoryOutput[]): void {
    const edges = [...this.#edges].map(nodeOf);
    for (const edge of this.#edges) out.push(send(edge, { type: 'roster', edges, ready: this.#ready }));
  }
}

function directory(path: string, version: string): TreeEntry {
  return { path, kind: 'directory', size: 0, modifiedAt: 0, version };
}
