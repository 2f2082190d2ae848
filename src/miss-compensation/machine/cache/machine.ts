import { assertNever } from '../../../core/assert.js';
import type { Machine } from '../../../core/machine.js';
import { kindOf, type PeerId } from '../../../core/peer.js';
import type { Request, SessionMessage } from '../../messages.js';
import { CatalogStore } from './catalog-store.js';
import { ChangeLog } from './change-log.js';
import { Connectivity } from './connectivity.js';
import { Hoarding } from './hoarding.js';
import type { MissCompensationInput } from './inputs.js';
import { checkCache } from './invariants.js';
import { answer, lend } from './lending.js';
import { Loading } from './loading.js';
import { Neighbours } from './neighbours.js';
import { Operations } from './operations.js';
import type { MissCompensationOutput } from './outputs.js';
import type { Parts } from './parts.js';
import { Reintegration } from './reintegration.js';
import type { OfflineCacheStats } from './reports.js';
import { type Procedure, Scheduler } from './scheduler.js';
import { checkSettings, type MissCompensationSettings } from './settings.js';
import { UNHOARDED } from './space.js';
import { TreeWatch } from './tree-watch.js';

/**
 * An offline cache as a state machine. Give it `start` first. It asks for each piece of I/O by a `task` output, and
 * goes on when a `task-done` input brings the outcome.
 */
export class MissCompensation implements Machine<MissCompensationInput, MissCompensationOutput> {
  readonly kind = 'offline-cache';
  readonly #parts: Parts;
  readonly #log: ChangeLog;
  readonly #reintegration: Reintegration;
  readonly #hoarding: Hoarding;
  readonly #operations: Operations;

  constructor(given: Pick<MissCompensationSettings, 'id' | 'origin'> & Partial<MissCompensationSettings>) {
    const settings = checkSettings(given);
    const scheduler = new Scheduler();
    const catalogStore = new CatalogStore(scheduler, settings);
    const tree = new TreeWatch(scheduler, settings, catalogStore);
    this.#parts = {
      settings,
      scheduler,
      catalogStore,
      catalog: catalogStore.catalog,
      connectivity: new Connectivity(scheduler, settings, tree, () => this.#catchUp()),
      neighbours: new Neighbours(scheduler, settings),
      tree,
      loaded: new Loading(scheduler, () => this.#load()),
      onUnverified: () => this.#onUnverified(),
      counts: { localHits: 0, originFetches: 0, peerFetches: 0 },
    };
    this.#log = new ChangeLog(this.#parts);
    this.#reintegration = new Reintegration(this.#parts, this.#log);
    this.#hoarding = new Hoarding(this.#parts);
    this.#operations = new Operations(this.#parts, this.#log, this.#reintegration, this.#hoarding);
  }

  get deadline(): number | undefined {
    return this.#parts.scheduler.deadline;
  }

  stats(): OfflineCacheStats {
    const { catalog, catalogStore, connectivity, neighbours, counts } = this.#parts;
    const conflicts = this.#log.conflicted().length;
    return {
      connected: connectivity.connected,
      members: neighbours.members.size,
      files: catalogStore.space.files,
      bytes: catalogStore.space.bytesFrom(UNHOARDED),
      unchecked: catalog.unchecked.size,
      changes: catalog.changed.size - conflicts,
      conflicts,
      ...counts,
    };
  }

  /** The paths whose change the origin does not have, with those in conflict, sorted. */
  changedPaths(): string[] {
    return [...this.#parts.catalog.changed].sort();
  }

  step(now: number, input: MissCompensationInput): readonly MissCompensationOutput[] {
    const { scheduler } = this.#parts;
    scheduler.begin(now);
    this.#onInput(input);
    return scheduler.finishStep();
  }

  checkInvariants(_now: number): number {
    return checkCache(this.#parts, this.#log);
  }

  #onInput(input: MissCompensationInput): void {
    const { scheduler, neighbours } = this.#parts;
    switch (input.type) {
      case 'start':
        this.#onStart();
        break;
      case 'task-done':
        scheduler.onTaskDone(input.id, input.kind, input.outcome, input.wallTime);
        break;
      case 'tick':
        scheduler.runDue();
        break;
      case 'message':
        this.#onMessage(input.from, input.message);
        break;
      case 'peer-up':
        neighbours.onPeerUp(input.peer);
        break;
      case 'peer-reset':
        neighbours.onPeerReset(input.peer, input.closed === true);
        break;
      case 'cancel':
        this.#operations.cancel(input.call);
        break;
      default:
        this.#operations.start(input);
    }
  }

  #onStart(): void {
    this.#parts.neighbours.join();
    this.#parts.loaded.start();
  }

  *#load(): Procedure {
    const { scheduler, catalogStore, catalog, tree } = this.#parts;
    const saved = yield* scheduler.perform({ kind: 'load' });
    yield* catalogStore.restore(saved);
    tree.start(saved.treeId);
    this.#log.startedAt = catalog.nextStamp();
    this.#catchUp();
  }

  /** Runs after the store is loaded, and each time that the origin becomes reachable again. */
  #catchUp(): void {
    this.#reintegration.sending.request();
    this.#hoarding.checking.request();
    this.#hoarding.walking.request();
  }

  /**
   * Unchecked copies are normally checked at reconnection. But the origin may have come back while a copy was on its way
   * from a member, and a bundle may be imported while connected. No reconnection is coming then, so check at once.
   */
  #onUnverified(): void {
    if (this.#parts.connectivity.connected) this.#hoarding.checking.request();
  }

  #onMessage(from: PeerId, message: SessionMessage): void {
    const { scheduler, neighbours } = this.#parts;
    switch (message.type) {
      case 'ask':
      case 'fetch':
        neighbours.heardFrom(from);
        // Only a node of this machine's own kind has a peer id with no kind in it.
        if (kindOf(from) === undefined) scheduler.spawn(this.#serve(from, message));
        break;
      case 'offer':
      case 'lack':
        neighbours.heardFrom(from);
        neighbours.onAnswer(from, message);
        break;
      case 'roster':
        neighbours.onRoster(from, message.members);
        break;
      case 'full':
        neighbours.onFull(from);
        break;
      // To a cache, these show only that the sender is alive.
      case 'hello':
      case 'join':
      case 'content':
      case 'lease-request':
      case 'lease-grant':
      case 'lease-release':
        neighbours.heardFrom(from);
        break;
      default:
        assertNever(message, 'message of MissCompensation');
    }
  }

  /** A cache that has only just started waits for its store, or it would deny having files that it holds. */
  *#serve(to: PeerId, request: Request): Procedure {
    const { scheduler, settings, loaded } = this.#parts;
    yield* loaded.waitAtMost(settings.leaseMs);
    if (request.type === 'fetch') yield* lend(this.#parts, to, request);
    else scheduler.send(to, answer(this.#parts, request));
  }
}
