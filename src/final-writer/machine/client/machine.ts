import { earlier, type Machine } from '../../../core/machine.js';
import { kindOf, type PeerId } from '../../../core/peer.js';
import { type FileMessage, type Message, PUSH_ID } from '../../messages.js';
import { Eviction } from './eviction.js';
import type {
  FileCopy,
  FinalWriterCommand,
  FinalWriterInput,
  FinalWriterOutput,
  FinalWriterSettings,
} from './inputs.js';
import { Listings } from './listings.js';
import { LocalCopies } from './local-copies.js';
import { PeerRequests } from './peer-requests.js';
import { Publications } from './publications.js';
import { Reads } from './reads.js';
import { Replication } from './replication.js';
import { ClientStep } from './step.js';
import { Writes } from './writes.js';

/** A client of one site. It holds the content of files, and serves it to others. Its first input must be `start`. */
export class FinalWriter implements Machine<FinalWriterInput, FinalWriterOutput> {
  readonly #step: ClientStep;
  readonly #localCopies: LocalCopies;
  readonly #reads: Reads;
  readonly #replication: Replication;
  readonly #publications: Publications;
  readonly #writes: Writes;
  readonly #peerRequests: PeerRequests;
  readonly #eviction: Eviction;
  readonly #listings: Listings;
  #started = false;
  #watching = false;

  constructor(settings: FinalWriterSettings) {
    const step = new ClientStep(settings);
    const localCopies = new LocalCopies(step, (path) => {
      this.#reads.disturb(path);
      this.#publications.onNewer(path);
    });
    this.#step = step;
    this.#localCopies = localCopies;
    this.#reads = new Reads(step, localCopies);
    this.#replication = new Replication(step, localCopies);
    this.#publications = new Publications(step, localCopies);
    this.#writes = new Writes(step, localCopies, this.#replication, this.#publications);
    this.#peerRequests = new PeerRequests(step, localCopies, this.#publications);
    this.#eviction = new Eviction(step, localCopies, this.#replication);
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
    const step = this.#step;
    step.begin(now);
    if (input.type === 'cancel') this.#writes.onCancel(input.call);
    else if (input.type === 'tick') {
      step.leases.handle(now, input, step.out);
      step.runDue();
    } else if (input.type === 'message' || input.type === 'peer-up' || input.type === 'peer-reset') this.#onLink(input);
    else this.#onCommand(input);
    this.#reads.advance();
    this.#eviction.advance(this.#writes.idle);
    return step.out;
  }

  #onCommand(command: FinalWriterCommand): void {
    const step = this.#step;
    if (command.type === 'start') this.#start(command.copies);
    else if (command.type === 'open') this.#reads.open(command.call, command.path);
    else if (command.type === 'write') this.#writes.begin(command);
    else if (command.type === 'list') this.#listings.begin(command.call, command.path);
    else if (command.type === 'done') step.onDone(command.task, command.result);
    else if (command.type === 'arriving') this.#onArriving(command);
    else if (command.type === 'watch') {
      if (this.#started && !this.#watching) step.tell({ type: 'watch' });
      this.#watching = true;
    } else {
      step.leaving = true;
      this.#writes.onLeaving();
      this.#eviction.leave(command.call);
    }
  }

  #onLink(input: Extract<FinalWriterInput, { type: 'message' | 'peer-up' | 'peer-reset' }>): void {
    const step = this.#step;
    const peer = input.type === 'message' ? input.from : input.peer;
    if (peer === step.server) {
      step.leases.handle(step.now, input, step.out);
      if (input.type === 'message') this.#fromServer(input.message as FileMessage);
      else if (input.type === 'peer-up') step.serverClosed = false;
      else {
        step.serverClosed ||= input.closed === true;
        if (this.#started) this.#join();
      }
    } else if (kindOf(peer) !== undefined) return;
    else if (input.type === 'message') this.#fromClient(peer, input.message as FileMessage);
    else if (input.type === 'peer-reset') this.#replication.onPeerReset(peer);
  }

  #start(stored: readonly FileCopy[]): void {
    const step = this.#step;
    const copies = stored.map((copy) => this.#localCopies.add(copy, copy.provisional));
    for (const { path, version, draft } of copies) if (!draft) this.#localCopies.note(path, version);
    this.#started = true;
    step.leases.hold(step.now, step.server, step.out);
    this.#join();
    for (const copy of copies) if (copy.closing) this.#publications.publish(copy);
  }

  /** Says again, in a new session, all that the server needs to know. */
  #join(): void {
    this.#localCopies.report();
    if (this.#watching) this.#step.tell({ type: 'watch' });
    this.#publications.onReset();
    this.#writes.onReset();
    this.#reads.onReset();
    this.#listings.onReset();
  }

  #fromServer(message: FileMessage): void {
    if (message.type === 'current') this.#onCurrent(message);
    else if (message.type === 'invalidate') this.#onInvalidate(message);
    else if (message.type === 'serve') this.#peerRequests.onServe(message);
    else if (message.type === 'queued') this.#reads.onQueued(message.path);
    else if (message.type === 'stamped') this.#writes.onStamped(message);
    else if (message.type === 'closed') this.#onClosed(message);
    else if (message.type === 'keepers') this.#replication.onCandidates(message);
    else if (message.type === 'listing') this.#listings.onPage(message);
    else if (message.type === 'forget') this.#localCopies.onForget(message.path, message.stamp);
    else if (message.type === 'changed') this.#step.out.push(message);
    else if (message.type === 'miss') {
      this.#reads.onMiss(message);
      this.#eviction.onProbed(message.id, false);
    }
  }

  #fromClient(from: PeerId, message: FileMessage): void {
    if (message.type === 'held') this.#eviction.onProbed(message.id, true);
    else if (message.type === 'offer') this.#peerRequests.onOffer(from, message);
    else if (message.type === 'offer-answer') this.#replication.onAnswer(from, message);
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
    // Even if the version is no news, the server has just stopped telling this client about the file.
    this.#localCopies.distrust(path);
    this.#reads.disturb(path);
    this.#step.tell({ type: 'invalidated', path, id });
    // It may be a version that this client saved or fetched before the server knew of it.
    if (this.#localCopies.find(path, version)) this.#step.tell({ type: 'have', path, version });
    else if (refetch && !this.#step.leaving) this.#reads.refetch(path);
  }

  #onClosed(message: Message<'closed'>): void {
    if (message.current) this.#localCopies.learn(message.path, message.current);
    this.#writes.onRefused(message);
    this.#publications.onClosed(message);
  }

  #onArriving(arrival: Extract<FinalWriterCommand, { type: 'arriving' }>): void {
    const { from, transfer } = arrival;
    const header = arrival.header as Message<'content'>;
    if (header.role !== 'reader' || header.id === PUSH_ID) this.#peerRequests.onArriving(from, transfer, header);
    else if (!this.#reads.onArriving(transfer, header)) this.#step.out.push({ type: 'refuse', transfer });
  }
}
