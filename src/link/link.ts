import type { NodeId } from '../core/adapters.js';
import { DeadlineQueue } from '../core/deadline-queue.js';
import type { Field } from '../core/encoding/fields.js';
import { Fifo } from '../core/fifo.js';
import type { Ordering } from '../core/outputs.js';
import { kindOf, type NodeKind, nodeOf, type PeerId, peerOf } from '../core/peer.js';
import { Channel, type ChannelContext, type Envelope } from './channel.js';
import { type DropReason, FRAME_OVERHEAD_BYTES, type Frame } from './frame.js';
import { FRAME_BYTES, MAX_PEERS } from './limits.js';

interface LinkOptions extends Pick<ChannelContext, 'leaseMs' | 'incarnation' | 'deliver' | 'up' | 'reset'> {
  readonly name: string;
  readonly kind: NodeKind;
  readonly maxFrameBytes: number | undefined;
  /** A whole number above zero that no start of this node has used before. */
  nonce(): number;
  transmit(to: NodeId, frame: Frame): void;
  drop(from: NodeId, reason: DropReason): void;
}

/** Turns a lossy transport into one ordered, exactly-once stream of messages per peer. It does no I/O of its own. */
export class Link {
  readonly #options: LinkOptions;
  readonly #context: ChannelContext;
  readonly #channels = new Map<PeerId, Channel>();
  /** Channels that may have something to send. */
  readonly #touched = new Fifo<Channel>();
  /** Channels by their `queuedFor`. Traffic puts deadlines off all the time, so only `tick` moves a channel back. */
  readonly #deadlines = new DeadlineQueue<Channel>();

  constructor(options: LinkOptions) {
    this.#options = options;
    const frameBytes = Math.min(options.maxFrameBytes ?? FRAME_BYTES, FRAME_BYTES);
    this.#context = {
      ...options,
      segmentBytes: frameBytes - FRAME_OVERHEAD_BYTES - 3 * options.name.length,
      transmit: (peer, envelope) => this.#transmit(peer, envelope),
    };
  }

  /** When to call `tick`. It may be early, if a channel's deadline has been put off since the last one. */
  get deadline(): number {
    return this.#deadlines.next ?? Number.POSITIVE_INFINITY;
  }

  /** Whether `flush` may have something to send. */
  get touched(): boolean {
    return this.#touched.length > 0;
  }

  /** Whether these peers, or all, have acknowledged everything that was sent to them. */
  isDrained(peers: Iterable<PeerId> = this.#channels.keys()): boolean {
    return [...peers].every((peer) => this.#channels.get(peer)?.drained ?? true);
  }

  /** Asks `peers`, or all peers, to acknowledge what they have without their usual delay. */
  hurry(peers: Iterable<PeerId> = this.#channels.keys()): void {
    for (const peer of peers) this.#channels.get(peer)?.hurry();
  }

  backlogBytes(peer: PeerId): number {
    return this.#channels.get(peer)?.backlogBytes ?? 0;
  }

  /**
   * Encodes a message and queues it. Nothing leaves before `flush`, so that the messages of one turn share a frame.
   * Returns how many the peer has been given since then.
   */
  send<Message>(now: number, peer: PeerId, codec: Field<Message>, message: Message, ordering?: Ordering): number {
    return this.#touch(now, peer).send(codec, message, ordering);
  }

  reset(now: number, peer: PeerId): void {
    this.#touch(now, peer).doom();
  }

  receive(now: number, from: NodeId, frame: Frame): void {
    const peer = frame.fromKind === this.#options.kind ? from : peerOf(frame.fromKind, from);
    if (this.#channels.size >= MAX_PEERS && !this.#channels.has(peer)) this.#options.drop(from, 'overloaded');
    else this.#touch(now, peer).receive(now, frame);
  }

  flush(now: number): void {
    for (let channel = this.#touched.shift(); channel; channel = this.#touched.shift()) {
      channel.touched = false;
      channel.flush(now);
      if (channel.deadline < channel.queuedFor) this.#queue(channel);
    }
  }

  /** Marks for the next `flush` whatever has come due. */
  tick(now: number): void {
    if (now < this.deadline) return;
    for (let channel = this.#deadlines.first; channel; channel = this.#deadlines.first) {
      if (now < channel.deadline) {
        if (channel.deadline === channel.queuedFor) return;
        this.#queue(channel);
        continue;
      }
      this.#deadlines.delete(channel);
      channel.queuedFor = Number.POSITIVE_INFINITY;
      if (!channel.touched && channel.isForgettable(now)) this.#channels.delete(channel.peer);
      else this.#mark(channel);
    }
  }

  close(now: number): void {
    this.flush(now);
    for (const channel of this.#channels.values()) channel.sayGoodbye();
    this.#channels.clear();
  }

  #touch(now: number, peer: PeerId): Channel {
    let channel = this.#channels.get(peer);
    if (!channel) {
      channel = new Channel(now, peer, this.#context);
      this.#channels.set(peer, channel);
    }
    this.#mark(channel);
    return channel;
  }

  #queue(channel: Channel): void {
    channel.queuedFor = channel.deadline;
    this.#deadlines.set(channel, channel.queuedFor);
  }

  #mark(channel: Channel): void {
    if (!channel.touched) this.#touched.push(channel);
    channel.touched = true;
  }

  #transmit(peer: PeerId, { type, from, to, about, received, waiting, segment }: Envelope): void {
    const { name, kind } = this.#options;
    const toKind = kindOf(peer) ?? kind;
    const frame = { name, fromKind: kind, toKind, type, from, to, about, received, waiting, segment };
    this.#options.transmit(nodeOf(peer), frame);
  }
}
