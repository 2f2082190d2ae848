import type { Abortable } from '../core/adapters.js';
import { decode, encode } from '../core/encoding/fields.js';
import { CoveyError, closedError, reasonOf, show } from '../core/errors.js';
import { Fifo } from '../core/fifo.js';
import type { Ordering } from '../core/outputs.js';
import { nodeOf, type PeerId } from '../core/peer.js';
import type { MessageCodec, TransferMessage } from '../link/messages.js';
import type { TransferPort } from './driver.js';
import { onAbort } from './timeout.js';

/** A piece and its header fit in one frame of the usual size. */
const PIECE_BYTES = 63 * 1024;
/** How much a sender may be ahead of what the receiving application has read. */
const CREDIT_BYTES = 2 * 1024 * 1024;
/** Pieces wait while the link has this much queued for the peer, so that other messages never queue behind much. */
const LINK_BACKLOG_BYTES = 128 * 1024;
/** The most transfers in progress in each direction. */
const MAX_TRANSFERS = 1024;

interface Carrier {
  transfers: TransferPort | undefined;
  send(to: PeerId, message: TransferMessage, ordering?: Ordering): void;
  backlogBytes(peer: PeerId): number;
}

interface Flow {
  readonly peer: PeerId;
  readonly id: number;
  failure: { error: unknown } | undefined;
  wake: (() => void) | undefined;
}

interface Outgoing extends Flow {
  credit: number;
}

interface Incoming extends Flow {
  readonly pieces: Fifo<Uint8Array>;
  /** Received, and not yet given back as credit. */
  heldBytes: number;
  readBytes: number;
  ended: boolean;
}

/** Hears that a transfer has begun. Its body waits until someone passes `transfer` to `take` or `refuse`. */
type TransferReceiver<Message> = (from: PeerId, header: Message, transfer: number) => void;

/**
 * Moves content of any size from one node to another in pieces, no faster than the receiver reads it. A machine decides
 * what goes where; the bytes never pass through it. Each transfer is headed by one of the protocol's own messages, which
 * arrives in order with the machine's. A body that cannot be completed throws: it never just ends.
 */
export class Transfers<Message> implements TransferPort {
  readonly #carrier: Carrier;
  readonly #codec: MessageCodec<Message>;
  readonly #receiver: TransferReceiver<Message>;
  readonly #outgoing = new Map<number, Outgoing>();
  readonly #incoming = new Map<string, Incoming>();
  /** Bodies that have been announced to the receiver, and that it has neither taken nor refused. */
  readonly #parked = new Map<number, Incoming>();
  #count = 0;
  #arrivals = 0;

  constructor(driver: Carrier, codec: MessageCodec<Message>, receiver: TransferReceiver<Message>) {
    this.#carrier = driver;
    this.#codec = codec;
    this.#receiver = receiver;
    driver.transfers = this;
  }

  /** Resolves when the last piece is queued. Rejects if `body` throws, the receiver stops or the session is reset. */
  async send(
    to: PeerId,
    header: Message,
    body: Iterable<Uint8Array> | AsyncIterable<Uint8Array>,
    { signal }: Abortable = {},
  ): Promise<void> {
    const flow: Outgoing = { peer: to, id: ++this.#count, credit: CREDIT_BYTES, failure: undefined, wake: undefined };
    const { id } = flow;
    const abort = (): void => fail(flow, signal?.reason);
    if (this.#outgoing.size >= MAX_TRANSFERS) {
      fail(flow, new CoveyError('OVERLOADED', `${MAX_TRANSFERS} transfers are already being sent. Try again later.`));
    }
    if (signal?.aborted) abort();
    const unfollow = onAbort(signal, abort);
    this.#outgoing.set(id, flow);
    this.#carrier.send(to, { type: 'transfer-start', id, header: encode(this.#codec, header) });
    try {
      for await (const chunk of body) {
        for (let offset = 0; offset < chunk.length; offset += PIECE_BYTES) {
          while (!flow.failure && !this.#maySend(flow)) await sleep(flow);
          if (flow.failure) throw flow.failure.error;
          const piece = chunk.subarray(offset, offset + PIECE_BYTES);
          flow.credit -= piece.length;
          this.#carrier.send(to, { type: 'transfer-piece', id, piece });
        }
      }
      if (flow.failure) throw flow.failure.error;
      this.#carrier.send(to, { type: 'transfer-end', id });
    } catch (error) {
      // After a reset the receiver has already failed it, and the new session knows nothing of it.
      if (this.#outgoing.has(id)) this.#carrier.send(to, { type: 'transfer-end', id, failure: reasonOf(error) });
      throw error;
    } finally {
      this.#outgoing.delete(id);
      unfollow();
    }
  }

  /**
   * The body of an incoming transfer. Read it to its end or end its iterator, which tells the sender to stop.
   * Each transfer can be taken once.
   */
  take(transfer: number): AsyncIterableIterator<Uint8Array> {
    const flow = this.#parked.get(transfer);
    if (!flow) throw new RangeError(`The transfer ${transfer} is not waiting to be taken.`);
    this.#parked.delete(transfer);
    return this.#bodyOf(flow);
  }

  /** Tells the sender to stop. Does nothing to a transfer that has been taken or refused. */
  refuse(transfer: number): void {
    if (this.#parked.has(transfer)) void this.take(transfer).return?.();
  }

  /** Fails every transfer. Call it when the node closes. */
  close(): void {
    this.#failAll(() => true, closedError());
  }

  receive(from: PeerId, message: TransferMessage): void {
    if (message.type === 'transfer-start') this.#onStart(from, message.id, message.header);
    else if (message.type === 'transfer-piece' || message.type === 'transfer-end') this.#onContent(from, message);
    else {
      const flow = this.#outgoing.get(message.id);
      if (flow?.peer !== from) return;
      if (message.type === 'transfer-credit') flow.credit += message.bytes;
      else fail(flow, new CoveyError('UNAVAILABLE', `${show(nodeOf(from))} stopped receiving.`));
      flow.wake?.();
    }
  }

  reset(peer: PeerId): void {
    const error = new CoveyError('UNAVAILABLE', `contact with ${show(nodeOf(peer))} was lost during a transfer.`);
    this.#failAll((flow) => flow.peer === peer, error);
  }

  flushed(): void {
    for (const flow of this.#outgoing.values()) if (flow.wake && this.#maySend(flow)) flow.wake();
  }

  #maySend(flow: Outgoing): boolean {
    return flow.credit > 0 && this.#carrier.backlogBytes(flow.peer) < LINK_BACKLOG_BYTES;
  }

  #onStart(peer: PeerId, id: number, encodedHeader: Uint8Array): void {
    const header = decode(this.#codec, encodedHeader) as Message | undefined;
    const flow: Incoming = {
      peer,
      id,
      pieces: new Fifo(),
      heldBytes: 0,
      readBytes: 0,
      ended: false,
      failure: undefined,
      wake: undefined,
    };
    this.#incoming.set(keyOf(peer, id), flow);
    if (!header || this.#incoming.size > MAX_TRANSFERS) {
      this.#stop(flow, new CoveyError('OVERLOADED', `${MAX_TRANSFERS} transfers are already being received.`));
    }
    if (!header) return;
    this.#parked.set(++this.#arrivals, flow);
    this.#receiver(peer, header, this.#arrivals);
  }

  #onContent(from: PeerId, message: Extract<TransferMessage, { type: 'transfer-piece' | 'transfer-end' }>): void {
    const flow = this.#incoming.get(keyOf(from, message.id));
    if (!flow) return;
    if (message.type === 'transfer-piece') {
      flow.pieces.push(message.piece);
      flow.heldBytes += message.piece.length;
      if (flow.heldBytes > CREDIT_BYTES + PIECE_BYTES) {
        this.#stop(flow, new CoveyError('OVERLOADED', `${show(nodeOf(from))} sent more than it was allowed to.`));
      }
    } else {
      this.#incoming.delete(keyOf(from, message.id));
      if (message.failure === undefined) flow.ended = true;
      else
        fail(flow, new CoveyError('UNAVAILABLE', `${show(nodeOf(from))} could not finish sending: ${message.failure}`));
    }
    flow.wake?.();
  }

  /** Not a generator: one that was never started would ignore `return`. */
  #bodyOf(flow: Incoming): AsyncIterableIterator<Uint8Array> {
    const body: AsyncIterableIterator<Uint8Array> = {
      [Symbol.asyncIterator]: () => body,
      next: async () => {
        for (;;) {
          const piece = flow.pieces.shift();
          if (piece) return { done: false, value: this.#credit(flow, piece) };
          if (flow.failure) throw flow.failure.error;
          if (flow.ended) return { done: true, value: undefined };
          await sleep(flow);
        }
      },
      return: async () => {
        this.#stop(flow, new CoveyError('CLOSED', 'the transfer was stopped by its receiver.'));
        return { done: true, value: undefined };
      },
    };
    return body;
  }

  #credit(flow: Incoming, piece: Uint8Array): Uint8Array {
    flow.readBytes += piece.length;
    if (flow.readBytes >= CREDIT_BYTES / 4 && !flow.ended && !flow.failure) {
      this.#carrier.send(flow.peer, { type: 'transfer-credit', id: flow.id, bytes: flow.readBytes }, 'urgent');
      flow.heldBytes -= flow.readBytes;
      flow.readBytes = 0;
    }
    return piece;
  }

  #stop(flow: Incoming, error: CoveyError): void {
    const key = keyOf(flow.peer, flow.id);
    if (this.#incoming.get(key) !== flow) return;
    this.#incoming.delete(key);
    this.#carrier.send(flow.peer, { type: 'transfer-cancel', id: flow.id }, 'urgent');
    fail(flow, error);
  }

  #failAll(matches: (flow: Flow) => boolean, error: CoveyError): void {
    for (const flows of [this.#outgoing, this.#incoming] as Map<unknown, Flow>[]) {
      for (const [key, flow] of flows) {
        if (!matches(flow)) continue;
        flows.delete(key);
        fail(flow, error);
      }
    }
  }
}

function keyOf(peer: PeerId, id: number): string {
  return `${id} ${peer}`;
}

function fail(flow: Flow, error: unknown): void {
  flow.failure ??= { error };
  flow.wake?.();
}

function sleep(flow: Flow): Promise<void> {
  return new Promise((resolve) => {
    flow.wake = () => {
      flow.wake = undefined;
      resolve();
    };
  });
}
