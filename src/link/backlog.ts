import type { Field } from '../core/encoding/fields.js';
import { Slab } from '../core/encoding/slab.js';
import { Fifo } from '../core/fifo.js';
import type { Ordering } from '../core/outputs.js';
import type { Segment } from './frame.js';
import { MAX_MESSAGE_BYTES, MESSAGE_OVERHEAD_BYTES } from './limits.js';

/** The most that the length in front of a message takes in a frame. */
const LENGTH_BYTES = 3;

/** Messages for one peer that have not been sent yet, and the cutting of them into segments. */
export class Backlog {
  readonly #ordinary = new Fifo<Uint8Array>();
  /** Each may go once `after` ordinary messages have gone. */
  readonly #urgent = new Fifo<{ message: Uint8Array; after: number }>();
  readonly #slab = new Slab();
  #pushed = 0;
  #taken = 0;
  #lastBarrier = 0;
  /** How much of the first ordinary message has gone as fragments. */
  #offset = 0;
  #bytes = 0;
  readonly #segmentBytes: number;

  constructor(segmentBytes: number) {
    this.#segmentBytes = segmentBytes;
  }

  get bytes(): number {
    return this.#bytes;
  }

  /** Throws TOO_LARGE, and queues nothing, if the message is over the limit. */
  push<Message>(codec: Field<Message>, unencoded: Message, ordering: Ordering | undefined): void {
    const message = this.#slab.encode(codec, unencoded, MAX_MESSAGE_BYTES);
    this.#bytes += message.length + MESSAGE_OVERHEAD_BYTES;
    if (ordering === 'urgent' && message.length * 2 <= this.#segmentBytes) {
      this.#urgent.push({ message, after: this.#lastBarrier });
      return;
    }
    this.#ordinary.push(message);
    this.#pushed++;
    if (ordering !== undefined) this.#lastBarrier = this.#pushed;
  }

  /** Takes as much as fits in one segment. Call it only while `bytes` is above zero. */
  cut(sequence: number): Segment {
    const messages: Uint8Array[] = [];
    let room = this.#segmentBytes;
    for (;;) {
      const urgent = this.#urgent.at(0);
      const isUrgent = urgent !== undefined && urgent.after <= this.#taken;
      const message = isUrgent ? urgent.message : this.#ordinary.at(0);
      if (!message) break;
      if (message.length + LENGTH_BYTES > room) {
        if (messages.length === 0) return this.#fragment(sequence, message);
        break;
      }
      room -= message.length + LENGTH_BYTES;
      this.#bytes -= message.length + MESSAGE_OVERHEAD_BYTES;
      messages.push(message);
      if (isUrgent) this.#urgent.shift();
      else this.#shiftOrdinary();
    }
    return { sequence, fragment: undefined, last: false, messages };
  }

  #fragment(sequence: number, message: Uint8Array): Segment {
    const fragment = message.subarray(this.#offset, this.#offset + this.#segmentBytes - LENGTH_BYTES);
    this.#offset += fragment.length;
    this.#bytes -= fragment.length;
    const last = this.#offset === message.length;
    if (last) {
      this.#offset = 0;
      this.#bytes -= MESSAGE_OVERHEAD_BYTES;
      this.#shiftOrdinary();
    }
    return { sequence, fragment, last, messages: [] };
  }

  #shiftOrdinary(): void {
    this.#ordinary.shift();
    this.#taken++;
  }
}

export function sizeOf(segment: Segment): number {
  let size = segment.fragment?.length ?? 0;
  for (const message of segment.messages) size += message.length;
  return size;
}
