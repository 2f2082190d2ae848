import { earlier, type Machine } from '../../../core/machine.js';
import { kindOf, type PeerId } from '../../../core/peer.js';
import { type FileMessage, type Message, PUSH_ID } from '../../messages.js';
import { ClientTurn } from './step.js';
import { Custody } from './peer-requests.js';
import { Holdings } from './local-copies.js';
import { Listings } from './listings.js';
import { Placements } from './replication.js';
import { Publications } from './publications.js';
import { Reads } from './reads.js';
import { Releases } from './eviction.js';
import type { ClientCommand, FinalWriterInput, FinalWriterOutput, FinalWriterSettings, StoredCopy } from './inputs.js';
import { Writes } from './writes.js';

/** A client of one site. It holds the content of files, and serves it to others. Its first input must be `start`. */
export class FinalWriter implements Machine<FinalWriterInput, FinalWriterOutput> {
  readonly #turn: ClientTurn;
  readonly #holdings: Holdings;
  readonly #reads: Reads;
  readonly #placements: Placements;
  readonly #publications: Publications;
  readonly #writes: Writes;
  readonly #custody: Custody;
  readonly #releases: Releases;
  readonly #listings: Listings;
  #started = false;
  #watching = false;

  constructor(settings: FinalWriterSettings) {
    const turn = new ClientTurn(settings);
    const holdings = new Holdings(turn, (path) => {
      this.#reads.disturb(path);
      this.#publications.onNewer(path);
    });
    this.#turn = turn;
    this.#holdings = holdings;
    this.#reads = new Reads(turn, holdings);
    this.#placements = new Placements(turn, holdings);
    this.#publications = new Publications(turn, holdings);
    this.#writes = new Writes(turn, holdings, this.#placements, this.#publications);
    this.#custody = new Custody(turn, holdings, this.#publications);
    this.#releases = new Releases(turn, holdings, this.#placements);
    this.#listings = new Listings(turn);
  }

  get deadline(): number | undefined {
    return earlier(this.#turn.deadline, this.#turn.leases.deadline);
  }

  /** The copies in the store, how many of them are never evicted, and their size. */
  stats(): { files: number; keptFiles: number; bytes: number } {
    const { all, cached, bytes } = this.#holdings;
    return { files: all.size, keptFiles: all.size - cached.size, bytes };
  }

  step(now: number, input: FinalWriterInput): readonly FinalWriterOutput[] {
    const turn = this.#turn;
    turn.begin(now);
    if (input.type === 'cancel') this.#writes.onCancel(input.call);
    else if (input.type === 'tick') {
      turn.leases.handle(now, input, turn.out);
      turn.runDue();
    } else if (input.type === 'message' || input.type === 'peer-up' || input.type === 'peer-reset') this.#onLink(input);
    else this.#onCommand(input);
    this.#reads.advance();
    this.#releases.advance(this.#writes.idle);
    return turn.out;
  }

  #onCommand(command: ClientCommand): void {
    const turn = this.#turn;
    if (command.type === 'start') this.#start(command.copies);
    else if (command.type === 'open') this.#reads.open(command.call, command.path);
    else if (command.type === 'write') this.#writes.begin(command);
    else if (command.type === 'list') this.#listings.begin(command.call, command.path);
    else if (command.type === 'done') turn.onDone(command.task, command.result);
    else if (command.type === 'arriving') this.#onArriving(command);
    else if (command.type === 'watch') {
      if (this.#started && !this.#watching) turn.tell({ type: 'watch' });
      this.#watching = true;
    } else {
      turn.leaving = true;
      this.#writes.onLeaving();
      this.#releases.leave(command.call);
    }
  }

  #onLink(input: Extract<FinalWriterInput, { type: 'message' | 'peer-up' | 'peer-reset' }>): void {
    const turn = this.#turn;
    const peer = input.type === 'message' ? input.from : input.peer;
    if (peer === turn.server) {
      turn.leases.handle(turn.now, input, turn.out);
      if (input.type === 'message') this.#fromServer(input.message as FileMessage);
      else if (input.type === 'peer-up') turn.serverClosed = false;
      else {
        turn.serverClosed ||= input.closed === true;
        if (this.#started) this.#join();
      }
    } else if (kindOf(peer) !== undefined) return;
    else if (input.type === 'message') this.#fromClient(peer, input.message as FileMessage);
    else if (input.type === 'peer-reset') this.#placements.onPeerReset(peer);
  }

  #start(stored: readonly StoredCopy[]): void {
    const turn = this.#turn;
    const copies = stored.map((copy) => this.#holdings.add(copy, copy.provisional));
    for (const { path, version, draft } of copies) if (!draft) this.#holdings.note(path, version);
    this.#started = true;
    turn.leases.hold(turn.now, turn.server, turn.out);
    this.#join();
    for (const copy of copies) if (copy.closing) this.#publications.publish(copy);
  }

  /** Says again, in a new session, all that the server needs to know. */
  #join(): void {
    this.#holdings.report();
    if (this.#watching) this.#turn.tell({ type: 'watch' });
    this.#publications.onReset();
    this.#writes.onReset();
    this.#reads.onReset();
    this.#listings.onReset();
  }

  #fromServer(message: FileMessage): void {
    if (message.type === 'current') this.#onCurrent(message);
    else if (message.type === 'invalidate') this.#onInvalidate(message);
    else if (message.type === 'serve') this.#custody.onServe(message);
    else if (message.type === 'queued') this.#reads.onQueued(message.path);
    else if (message.type === 'stamped') this.#writes.onStamped(message);
    else if (message.type === 'closed') this.#onClosed(message);
    else if (message.type === 'keepers') this.#placements.onKeepers(message);
    else if (message.type === 'listing') this.#listings.onPage(message);
    else if (message.type === 'forget') this.#holdings.onForget(message.path, message.stamp);
    else if (message.type === 'changed') this.#turn.out.push(message);
    else if (message.type === 'miss') {
      this.#reads.onMiss(message);
      this.#releases.onProbed(message.id, false);
    }
  }

  #fromClient(from: PeerId, message: FileMessage): void {
    if (message.type === 'held') this.#releases.onProbed(message.id, true);
    else if (message.type === 'offer') this.#custody.onOffer(from, message);
    else if (message.type === 'offer-answer') this.#placements.onAnswer(from, message);
  }

  #onCurrent(message: Message<'current'>): void {
    const { path, version } = message;
    if (version) {
      this.#holdings.learn(path, version);
      this.#holdings.trust(path, version);
    }
    this.#reads.onCurrent(message);
  }

  #onInvalidate({ path, id, version, refetch }: Message<'invalidate'>): void {
    this.#holdings.learn(path, version);
    // Even if the version is no news, the server has just stopped telling this client about the file.
    this.#holdings.distrust(path);
    this.#reads.disturb(path);
    this.#turn.tell({ type: 'invalidated', path, id });
    // It may be a version that this client saved or fetched before the server knew of it.
    if (this.#holdings.find(path, version)) this.#turn.tell({ type: 'have', path, version });
    else if (refetch && !this.#turn.leaving) this.#reads.refetch(path);
  }

  #onClosed(message: Message<'closed'>): void {
    if (message.current) this.#holdings.learn(message.path, message.current);
    this.#writes.onRefused(message);
    this.#publications.onClosed(message);
  }

  #onArriving(arrival: Extract<ClientCommand, { type: 'arriving' }>): void {
    const { from, transfer } = arrival;
    const header = arrival.header as Message<'content'>;
    if (header.role !== 'reader' || header.id === PUSH_ID) this.#custody.onArriving(from, transfer, header);
    else if (!this.#reads.onArriving(transfer, header)) this.#turn.out.push({ type: 'refuse', transfer });
  }
}
