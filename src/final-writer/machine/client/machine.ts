import type { NodeId } from '../../../core/adapters.js';
import { checkInteger } from '../../../core/arguments.js';
import { assertNever, InvariantCheck } from '../../../core/assert.js';
import type { CallId } from '../../../core/inputs.js';
import { earlier, type Machine } from '../../../core/machine.js';
import { kindOf, type PeerId } from '../../../core/peer.js';
import { isLeaseMessage } from '../../../link/leases.js';
import { MAX_FILE_BYTES } from '../../limits.js';
import { type FinalWriterMessage, type Message, PUSH_ID } from '../../messages.js';
import { type Routed, travels } from '../routes.js';
import { Conflicts } from './conflicts.js';
import { Departure } from './departure.js';
import { Eviction } from './eviction.js';
import type { FileCopy, FinalWriterInput } from './inputs.js';
import { checkCopies } from './invariants.js';
import { Listings } from './listings.js';
import { idOfKey, LocalCopies } from './local-copies.js';
import type { FinalWriterOutput } from './outputs.js';
import { PeerRequests } from './peer-requests.js';
import { Publications } from './publications.js';
import { Reads } from './reads.js';
import { Replication } from './replication.js';
import { checkClientSettings, type FinalWriterSettings } from './settings.js';
import { Space } from './space.js';
import { ClientStep } from './step.js';
import { Upkeep } from './upkeep.js';
import { Writes } from './writes.js';

/** A client of one site. It holds the content of files, and serves it to others. Its first input must be `start`. */
export class FinalWriter implements Machine<FinalWriterInput, FinalWriterOutput> {
  readonly kind = 'file-client';
  readonly #step: ClientStep;
  readonly #localCopies: LocalCopies;
  readonly #reads: Reads;
  readonly #replication: Replication;
  readonly #publications: Publications;
  readonly #writes: Writes;
  readonly #peerRequests: PeerRequests;
  readonly #eviction: Eviction;
  readonly #space: Space;
  readonly #conflicts: Conflicts;
  readonly #upkeep: Upkeep;
  readonly #departure: Departure;
  readonly #listings: Listings;
  /** The paths of the copies that were found damaged at the start. */
  #damaged: readonly string[] = [];
  /** As in the `start` input, until the server has them. Another client may take such an id later. */
  #formerIds: readonly NodeId[] = [];
  #started = false;
  #watching = false;

  constructor(settings: Pick<FinalWriterSettings, 'server'> & Partial<FinalWriterSettings>) {
    const step = new ClientStep(checkClientSettings(settings));
    const localCopies = new LocalCopies(step, {
      onNewer: (path) => {
        this.#reads.disturb(path);
        this.#publications.onNewer(path);
      },
      onKeeping: (copy) => this.#upkeep.touch(copy),
    });
    this.#step = step;
    this.#localCopies = localCopies;
    this.#eviction = new Eviction(step, localCopies);
    this.#space = new Space(step, localCopies, this.#eviction);
    this.#reads = new Reads(step, localCopies, this.#space);
    this.#replication = new Replication(step, localCopies);
    this.#conflicts = new Conflicts(step, localCopies);
    this.#publications = new Publications(step, localCopies, this.#conflicts);
    this.#writes = new Writes(step, localCopies, this.#replication, this.#publications, this.#space);
    this.#peerRequests = new PeerRequests(step, localCopies, this.#publications, this.#space);
    this.#upkeep = new Upkeep(step, localCopies, this.#replication);
    this.#departure = new Departure(step, localCopies, this.#replication, this.#eviction);
    this.#listings = new Listings(step);
  }

  get deadline(): number | undefined {
    return earlier(this.#step.deadline, this.#step.leases.deadline);
  }

  /** The copies in the store, how many of them are never evicted, and their size. */
  stats(): { files: number; keptFiles: number; bytes: number } {
    const { all, cached, bytes } = this.#localCopies;
    return { files: all.size, keptFiles: all.size - cached.size, bytes };
  }

  step(now: number, input: FinalWriterInput): readonly FinalWriterOutput[] {
    this.#step.begin(now);
    this.#handle(input);
    this.#eviction.advance();
    this.#space.advance();
    this.#upkeep.advance();
    this.#departure.advance(this.#writes.idle);
    this.#reads.advance();
    return this.#step.out;
  }

  /** Throws if the state breaks a rule of the protocol. Returns how many conditions it checked. */
  checkInvariants(_now: number): number {
    const check = new InvariantCheck('FinalWriter');
    checkCopies(check, this.#localCopies);
    for (const part of [this.#localCopies, this.#reads, this.#writes, this.#publications, this.#eviction]) {
      part.checkInvariants(check);
    }
    return check.count;
  }

  #handle(input: FinalWriterInput): void {
    const step = this.#step;
    switch (input.type) {
      case 'start':
        this.#damaged = input.damaged ?? [];
        this.#formerIds = input.formerIds ?? [];
        this.#start(input.copies, input.run);
        break;
      case 'open':
        this.#reads.open(input.call, input.path);
        break;
      case 'write':
        this.#writes.begin(input);
        break;
      case 'list':
        this.#listings.begin(input);
        break;
      case 'conflicts':
        this.#conflicts.list(input.call, input.path);
        break;
      case 'resolve-conflict':
        this.#conflicts.resolve(input.path, input.stamp, input.call);
        break;
      case 'watch':
        this.#onWatch();
        break;
      case 'leave':
        this.#onLeave(input.call, input.forGood === true);
        break;
      case 'cancel':
        this.#writes.onCancel(input.call);
        break;
      case 'arriving':
        this.#onArriving(input.from, input.transfer, input.header);
        break;
      case 'done':
        step.tasks.finish(input.task, input.result);
        break;
      case 'message':
        this.#onMessage(input.from, input.message);
        break;
      case 'peer-up':
      case 'peer-reset':
        this.#onSession(input);
        break;
      case 'tick':
        step.leases.handle(step.now, input, step.out);
        step.runDue();
        break;
      default:
        assertNever(input, 'input of FinalWriter');
    }
  }

  #onWatch(): void {
    if (this.#started && !this.#watching) this.#step.tell({ type: 'watch' });
    this.#watching = true;
  }

  #onLeave(call: CallId, forGood: boolean): void {
    this.#step.leaving = true;
    this.#writes.onLeaving();
    this.#departure.begin(call, forGood);
  }

  #onSession(input: Extract<FinalWriterInput, { type: 'peer-up' | 'peer-reset' }>): void {
    const step = this.#step;
    if (input.peer !== step.server) {
      if (input.type === 'peer-reset') this.#replication.onPeerReset(input.peer);
      return;
    }
    step.leases.handle(step.now, input, step.out);
    if (input.type === 'peer-up') step.serverClosed = false;
    else {
      step.serverClosed ||= input.closed === true;
      if (this.#started) this.#join();
    }
  }

  #onMessage(from: PeerId, message: FinalWriterMessage): void {
    const step = this.#step;
    if (isLeaseMessage(message)) {
      if (from === step.server) step.leases.handle(step.now, { type: 'message', from, message }, step.out);
    } else if (travels('server-to-client', message)) {
      if (from === step.server) this.#fromServer(message);
    } else if (travels('client-to-client', message)) {
      if (kindOf(from) === undefined) this.#fromClient(from, message);
    } else if (!travels('client-to-server', message) && !travels('server-to-server', message)) {
      assertNever(message, 'message of FinalWriter');
    }
  }

  #start(stored: readonly FileCopy[], run: number | undefined): void {
    const step = this.#step;
    if (step.settings.run === undefined) {
      step.skipIds(checkInteger('run', run ?? 0, 0));
      // Keys are made from ids. With no new incarnation, the next save would overwrite a copy from before the restart.
      if (run === undefined) for (const { key } of stored) step.skipIds(idOfKey(key));
    }
    for (const copy of stored) if (copy.collected) this.#localCopies.collected.add(copy);
    const copies = stored
      .filter((copy) => !copy.collected)
      .map((copy) => this.#localCopies.add(copy, copy.provisional));
    for (const { path, version, draft, supersededBy } of copies) {
      if (!draft && !supersededBy) this.#localCopies.note(path, version);
    }
    this.#started = true;
    step.leases.hold(step.now, step.server, step.out);
    this.#join();
    for (const copy of copies) if (copy.closing) this.#publications.publish(copy);
  }

  /** Begins a session with the server, which remembers nothing of the last: repeats every report and open request. */
  #join(): void {
    // The report comes last of these, so that the server knows which old copies were removed, and which conflicts were
    // resolved, before it answers with any invalidation.
    this.#localCopies.collected.report();
    this.#conflicts.onReset();
    this.#upkeep.declareAll();
    this.#localCopies.report();
    for (const path of this.#damaged) this.#step.tell({ type: 'copy-gone', path });
    if (this.#formerIds.length > 0) {
      this.#step.tell({ type: 'keeping', joining: true, files: [], formerIds: this.#formerIds });
    }
    if (this.#watching) this.#step.tell({ type: 'watch' });
    this.#publications.onReset();
    this.#writes.onReset();
    this.#reads.onReset();
    this.#listings.onReset();
  }

  #fromServer(message: Routed<'server-to-client'>): void {
    switch (message.type) {
      case 'current':
        this.#onCurrent(message);
        break;
      case 'invalidate':
        this.#onInvalidate(message);
        break;
      case 'serve':
        this.#peerRequests.onServe(message);
        break;
      case 'queued':
        this.#reads.onQueued(message.path);
        break;
      case 'stamped':
        this.#writes.onStamped(message);
        break;
      case 'closed':
        this.#onClosed(message);
        break;
      case 'keepers':
        this.#replication.onCandidates(message);
        break;
      case 'listing':
        this.#formerIds = [];
        this.#listings.onPage(message);
        break;
      case 'forget':
        this.#localCopies.onForget(message.path, message.stamp);
        break;
      case 'resolved':
        this.#conflicts.onResolved(message);
        break;
      case 'upkeep':
        this.#upkeep.onTallies(message.files, message.client);
        break;
      case 'changed':
        this.#step.emit(message);
        break;
      case 'miss':
        this.#reads.onMiss(message);
        this.#eviction.onProbed(message.id, false);
        break;
      default:
        assertNever(message, 'message from a site server');
    }
  }

  #fromClient(from: PeerId, message: Routed<'client-to-client'>): void {
    switch (message.type) {
      case 'held':
        this.#eviction.onProbed(message.id, true);
        break;
      case 'offer':
        this.#peerRequests.onOffer(from, message);
        break;
      case 'offer-answer':
        this.#replication.onAnswer(from, message);
        break;
      case 'content':
        // It means something only as the header of a transfer, which comes in an `arriving` input.
        break;
      default:
        assertNever(message, 'message from a client');
    }
  }

  #onCurrent(message: Message<'current'>): void {
    const { path, version } = message;
    if (version) {
      this.#localCopies.learn(path, version);
      this.#localCopies.trust(path, version);
    }
    this.#reads.onCurrent(message);
  }

  #onInvalidate({ path, id, version, refetch }: Message<'invalidate'>): void {
    this.#localCopies.learn(path, version);
    // The server sends one invalidation, and then stops telling this client about the file. So the next open must ask
    // the server, even if the client already knew of this version.
    this.#localCopies.distrust(path);
    this.#reads.disturb(path);
    this.#step.tell({ type: 'invalidated', path, id });
    // The client may already have the new version, if it saved or fetched it before the server knew of it.
    if (this.#localCopies.find(path, version)) this.#step.tell({ type: 'have', path, version });
    else if (refetch && !this.#step.leaving) this.#reads.refetch(path);
  }

  #onClosed(message: Message<'closed'>): void {
    if (message.current) this.#localCopies.learn(message.path, message.current);
    this.#writes.onRefused(message);
    this.#publications.onClosed(message);
  }

  #onArriving(from: PeerId, transfer: number, header: FinalWriterMessage): void {
    const refuse = (): void => this.#step.emit({ type: 'refuse', transfer });
    if (header.type !== 'content' || (header.version.size ?? 0) > MAX_FILE_BYTES) refuse();
    else if (header.role !== 'reader' || header.id === PUSH_ID) this.#peerRequests.onArriving(from, transfer, header);
    else if (!this.#reads.onArriving(transfer, header)) refuse();
  }
}
