import type { Field } from '../core/encoding/fields.js';
import type { Ordering } from '../core/outputs.js';
import type { PeerId } from '../core/peer.js';
import { Backlog } from './backlog.js';
import type { Frame, Segment } from './frame.js';
import { MAX_BACKLOG_BYTES, SILENT_LEASES } from './limits.js';
import { ReceiveWindow } from './receive-window.js';
import { acknowledgementDelayMs, SendWindow } from './send-window.js';

/** A frame without the address, which is the same for all of a channel's frames. */
export type Envelope = Omit<Frame, 'name' | 'fromKind' | 'toKind'>;

export interface ChannelContext {
  readonly leaseMs: number;
  readonly segmentBytes: number;
  readonly incarnation: number;
  nonce(): number;
  transmit(peer: PeerId, envelope: Envelope): void;
  deliver(peer: PeerId, message: Uint8Array): void;
  up(peer: PeerId, incarnation: number): void;
  reset(peer: PeerId, closed: boolean): void;
}

interface Session {
  readonly mine: number;
  readonly theirs: number;
  readonly sending: SendWindow;
  readonly receiving: ReceiveWindow;
  /** Whether data has arrived, which proves that the peer is in this session too. */
  confirmed: boolean;
  /** Whether the peer has acknowledged anything, and so knows this node's incarnation. */
  introduced: boolean;
}

const NEVER = Number.POSITIVE_INFINITY;

/**
 * Everything that the link has going with one peer.
 *
 * A session is named by two nonces, one from each side. A node enters a session only when a frame echoes its `offer`,
 * a nonce that it drew after entering the last one. So the sender of that frame was alive since then, and no frame of
 * an earlier session or incarnation, however late, can start or disturb a session.
 *
 *     a → b  hello      from a1
 *     b → a  challenge  from b1 to a1    a enters (a1, b1)
 *     a → b  data       from a1 to b1    b enters it too
 */
export class Channel {
  /** Whether the link has this channel on its list for the next flush. */
  touched = false;
  /** When the link will next look at this channel, which is no later than `deadline` was at the last flush. */
  queuedFor = Number.POSITIVE_INFINITY;
  readonly peer: PeerId;
  readonly #context: ChannelContext;
  #offer: number;
  #session: Session | undefined;
  #backlog: Backlog;
  #heardAt: number;
  #dialling: { readonly since: number; nextAt: number; waitMs: number } | undefined;
  #doomed = false;
  #sinceFlush = 0;

  constructor(now: number, peer: PeerId, context: ChannelContext) {
    this.peer = peer;
    this.#context = context;
    this.#offer = context.nonce();
    this.#backlog = new Backlog(context.segmentBytes);
    this.#heardAt = now;
  }

  get backlogBytes(): number {
    return this.#backlog.bytes;
  }

  /** Whether everything sent has been acknowledged. */
  get drained(): boolean {
    return this.#backlog.bytes === 0 && (this.#session?.sending.idle ?? true);
  }

  /** When `flush` or `isForgettable` next has something to do. */
  get deadline(): number {
    const { leaseMs } = this.#context;
    const session = this.#session;
    if (!session) return this.#dialling?.nextAt ?? this.#heardAt + SILENT_LEASES * leaseMs;
    const { sending, receiving } = session;
    const silenceAt = sending.idle ? this.#heardAt + leaseMs : sending.stalledSince + SILENT_LEASES * leaseMs;
    return Math.min(sending.deadline, receiving.acknowledgeAt, silenceAt);
  }

  isForgettable(now: number): boolean {
    return !this.#session && !this.#dialling && this.#backlog.bytes === 0 && now >= this.deadline;
  }

  /** Returns how many messages have been queued since the last `flush`. */
  send<Message>(codec: Field<Message>, message: Message, ordering: Ordering | undefined): number {
    if (this.#backlog.bytes > MAX_BACKLOG_BYTES) this.#doomed = true;
    if (!this.#doomed) this.#backlog.push(codec, message, ordering);
    return ++this.#sinceFlush;
  }

  /** Ends the session at the next flush, so that no machine is told in the middle of its own step. */
  doom(): void {
    this.#doomed = true;
  }

  receive(now: number, frame: Frame): void {
    const session = this.#session;
    if (frame.type === 'hello') this.#onHello(frame);
    else if (session && frame.to === session.mine && frame.from === session.theirs)
      this.#onCurrent(now, session, frame);
    else if (frame.type === 'goodbye') return;
    else if (frame.to === this.#offer) this.#onCurrent(now, this.#enter(now, frame.from), frame);
    else if (frame.type === 'data') this.#signal('challenge', this.#offer, frame.from);
    // The peer seems not to know our session, but this frame may be old: ask with a nonce that it has not seen.
    else if (frame.to === session?.mine) this.#signal('hello', this.#offer, session.theirs, session.mine);
  }

  /** Sends what is due, and gives up on a peer that has been silent for too long. */
  flush(now: number): void {
    this.#sinceFlush = 0;
    const since = this.#session?.sending.stalledSince ?? this.#dialling?.since ?? NEVER;
    if (this.#doomed || now >= since + SILENT_LEASES * this.#context.leaseMs) this.#end(false);
    if (this.#session) this.#transmit(now, this.#session);
    else if (this.#backlog.bytes > 0) this.#dial(now);
  }

  /** Makes the peer acknowledge at once, which it does for a segment that it already has. */
  hurry(): void {
    const reminder = this.#session?.sending.reminder();
    if (this.#session && reminder) this.#data(this.#session, reminder);
  }

  /** Tells the peer, without waiting to hear back, that this node has stopped. */
  sayGoodbye(): void {
    if (this.#session) this.#signal('goodbye', this.#session.mine, this.#session.theirs);
  }

  #onHello({ from, to, about }: Frame): void {
    const session = this.#session;
    const inSession = session && (from === session.theirs || (about === session.theirs && to === session.mine));
    if (!inSession) this.#signal('challenge', this.#offer, from);
  }

  #onCurrent(now: number, session: Session, frame: Frame): void {
    if (frame.type === 'goodbye') this.#end(true);
    if (frame.type !== 'data' || this.#doomed) return;
    this.#heardAt = now;
    if (!session.confirmed) {
      session.confirmed = true;
      this.#context.up(this.peer, frame.about);
    }
    session.introduced ||= frame.received > 0;
    session.sending.acknowledge(now, frame.received, frame.waiting);
    if (!frame.segment) return;
    for (const message of session.receiving.accept(now, frame.segment)) {
      // Once a message has been refused, a later one must not get through in its place.
      if (!this.#doomed) this.#context.deliver(this.peer, message);
    }
    if (session.receiving.overflowed) this.#doomed = true;
  }

  #enter(now: number, theirs: number): Session {
    if (this.#session || this.#doomed) this.#end(false);
    const { leaseMs } = this.#context;
    this.#session = {
      mine: this.#offer,
      theirs,
      sending: new SendWindow(leaseMs),
      receiving: new ReceiveWindow(acknowledgementDelayMs(leaseMs)),
      confirmed: false,
      introduced: false,
    };
    this.#offer = this.#context.nonce();
    this.#dialling = undefined;
    this.#heardAt = now;
    return this.#session;
  }

  #end(closed: boolean): void {
    this.#session = undefined;
    this.#dialling = undefined;
    this.#doomed = false;
    this.#backlog = new Backlog(this.#context.segmentBytes);
    this.#context.reset(this.peer, closed);
  }

  #dial(now: number): void {
    const { leaseMs } = this.#context;
    this.#dialling ??= { since: now, nextAt: now, waitMs: leaseMs / 100 };
    if (now < this.#dialling.nextAt) return;
    this.#dialling.nextAt = now + this.#dialling.waitMs;
    this.#dialling.waitMs = Math.min(this.#dialling.waitMs * 2, leaseMs / 4);
    this.#signal('hello', this.#offer, 0);
  }

  #transmit(now: number, session: Session): void {
    const { sending, receiving } = session;
    sending.tick(now);
    const ping = !session.introduced || now >= this.#heardAt + this.#context.leaseMs;
    for (let next = sending.next(now, this.#backlog, ping); next; next = sending.next(now, this.#backlog, false)) {
      this.#data(session, next);
    }
    if (now >= receiving.acknowledgeAt) this.#data(session, undefined);
  }

  #data(session: Session, segment: Segment | undefined): void {
    const { received, waiting } = session.receiving;
    const about = session.introduced ? 0 : this.#context.incarnation;
    session.receiving.acknowledged();
    this.#context.transmit(this.peer, {
      type: 'data',
      from: session.mine,
      to: session.theirs,
      about,
      received,
      waiting,
      segment,
    });
  }

  #signal(type: Exclude<Frame['type'], 'data'>, from: number, to: number, about = 0): void {
    this.#context.transmit(this.peer, { type, from, to, about, received: 0, waiting: 0, segment: undefined });
  }
}
