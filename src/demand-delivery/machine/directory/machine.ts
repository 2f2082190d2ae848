import type { Cancel } from '../../../core/adapters.js';
import { assertNever, InvariantCheck } from '../../../core/assert.js';
import type { Machine } from '../../../core/machine.js';
import { isWithin, parentOf } from '../../../core/paths.js';
import { kindOf, nodeOf, type PeerId } from '../../../core/peer.js';
import { Step } from '../../../core/step.js';
import { PROGRESS_EVERY_MS } from '../../limits.js';
import type { Message, MirrorMessage } from '../../messages.js';
import { Claims } from '../claims.js';
import type { DirectoryServerStatus } from '../status.js';
import { directoryEntry } from '../tree/page.js';
import { Tree } from '../tree/tree.js';
import { applyChanges, type TreePosition, type TreeSnapshot } from '../tree/updates.js';
import { Followers } from './followers.js';
import type { DirectoryInput } from './inputs.js';
import { checkPolling } from './invariants.js';
import { Listings } from './listings.js';
import type { DirectoryOutput, DirectoryStep } from './outputs.js';
import { type Asker, Poller, type PollerHost } from './poller.js';
import { type CheckedDirectorySettings, checkDirectorySettings, type DirectoryServerSettings } from './settings.js';

/** Walks the origins, joins them into one tree, keeps the edges' copies of it current and tells edges of each other. */
export class DirectoryServer implements Machine<DirectoryInput, DirectoryOutput> {
  readonly kind = 'directory-server';
  readonly #settings: CheckedDirectorySettings;
  readonly #step: DirectoryStep = new Step();
  readonly #followers = new Followers(this.#step, this);
  readonly #claims = new Claims();
  readonly #edges = new Set<PeerId>();
  readonly #listings = new Listings(this.#step);
  #pollers: readonly Poller[] = [];
  /** Whether the tree is given out. */
  #ready = false;
  /** The health that the edges were last told. */
  #toldHealth = '';
  #cancelProgress: Cancel | undefined;
  #tree = new Tree();
  #position: TreePosition;
  #polls = 0;
  #failedListings = 0;

  constructor(settings: Pick<DirectoryServerSettings, 'mounts' | 'epoch'> & Partial<DirectoryServerSettings>) {
    this.#settings = checkDirectorySettings(settings);
    this.#position = { epoch: this.#settings.epoch, sequence: 0 };
  }

  get deadline(): number | undefined {
    return this.#step.deadline;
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
      mounts: this.#health().mounts,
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
    checkPolling(check, this.#pollers, this.#tree, this.#ready);
    return check.count;
  }

  #handle(input: DirectoryInput): void {
    switch (input.type) {
      case 'start':
        this.#onStart(input.stored);
        break;
      case 'listed':
        this.#listings.onListed(input.path, input.listing, input.reason);
        break;
      case 'message':
        this.#onMessage(input.from, input.message);
        break;
      case 'tick':
        this.#step.runDue();
        this.#watchProgress();
        break;
      case 'peer-reset':
        this.#followers.forget(input.peer);
        for (const poller of this.#pollers) poller.forget(input.peer);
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
        if (this.#ready) this.#step.send(from, this.#health());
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
      case 'recheck':
        if (isEdge) this.#onRecheck({ edge: from, id: message.id }, message);
        break;
      // These are not meant for a directory server.
      case 'health':
      case 'rechecked':
      case 'changed':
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

  #onRecheck(asker: Asker, { path, scope }: Message<'recheck'>): void {
    const poller = this.#pollers.find(({ mount }) => isWithin(path, mount.path));
    if (!poller) this.#answer(asker);
    else if (scope === 'folder') poller.recheckFolder(path, asker);
    else poller.recheckMount(asker, scope === 'mount-now');
  }

  #answer({ edge, id }: Asker): void {
    if (this.#edges.has(edge)) this.#followers.sendWhenCurrent(edge, { type: 'rechecked', id });
  }

  #onStart(stored: TreeSnapshot | undefined): void {
    const { mounts, pollMs } = this.#settings;
    if (stored) {
      this.#tree = new Tree(stored.pages);
      this.#position = stored.position;
      // Before it crashed, the server may have sent update 8 and stored only 7, so it must not number another update 8
      // in that epoch. An empty update from 7 into the new epoch lets edges that are at 7 go on without a whole copy.
      this.#publish([]);
      this.#ready = true;
    }
    const host: PollerHost = {
      step: this.#step,
      listings: this.#listings,
      tree: this.#tree,
      pollMs,
      commit: (changes) => this.#commit(changes),
      answer: (asker) => this.#answer(asker),
      onWalked: (mount, changes, failedListings) => this.#onWalked(mount, changes, failedListings),
    };
    this.#pollers = mounts.map((mount) => new Poller(host, mount));
    for (const poller of this.#pollers) {
      for (let path = poller.mount.path; !stored && path !== '/'; path = parentOf(path)) {
        this.#tree.set(directoryEntry(parentOf(path), ''));
      }
      poller.start();
    }
    this.#tree.pack();
    if (stored || !this.#isOnFirstWalk) this.#showProgress();
    if (stored) this.#sendRoster();
    this.#watchProgress();
  }

  get #isOnFirstWalk(): boolean {
    return this.#pollers.some((poller) => poller.isOnFirstWalk);
  }

  #watchProgress(): void {
    if (!this.#isOnFirstWalk) {
      this.#cancelProgress?.();
      this.#cancelProgress = undefined;
      return;
    }
    this.#cancelProgress ??= this.#step.after(PROGRESS_EVERY_MS, () => {
      this.#cancelProgress = undefined;
      this.#showProgress();
      this.#watchProgress();
    });
  }

  /** Gives out the tree with all that is known so far, so that a slow origin holds up neither itself nor the others. */
  #showProgress(): void {
    for (const poller of this.#pollers) poller.showProgress();
    this.#tellHealth();
    if (this.#ready) return;
    this.#ready = true;
    this.#step.emit({ type: 'save-tree', snapshot: this.snapshot() });
    this.#sendRoster();
  }

  #onWalked(mount: string, changes: number, failedListings: number): void {
    this.#polls++;
    this.#failedListings += failedListings;
    if (this.#ready) this.#tellHealth();
    else if (!this.#isOnFirstWalk) this.#showProgress();
    this.#watchProgress();
    this.#step.emit({ type: 'polled', mount, changes, failedListings });
  }

  #commit(changes: Tree): void {
    if (changes.size === 0) return;
    const pages = changes.snapshot();
    applyChanges(this.#tree, pages);
    if (this.#ready) this.#publish(pages);
  }

  #health(): Message<'health'> {
    return { type: 'health', mounts: this.#pollers.map((poller) => poller.status()) };
  }

  #tellHealth(): void {
    const health = this.#health();
    const text = JSON.stringify(health);
    if (text === this.#toldHealth) return;
    this.#toldHealth = text;
    for (const edge of this.#edges) this.#step.send(edge, health);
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
