import { concatBytes } from '../core/bytes.js';
import { sizeOf } from './backlog.js';
import type { Segment } from './frame.js';
import { MAX_MESSAGE_BYTES, MAX_WINDOW_BYTES, MAX_WINDOW_SEGMENTS, MIN_WINDOW_BYTES } from './limits.js';

/** The receiving half of a session: puts segments in order, joins fragments, and decides when to acknowledge. */
export class ReceiveWindow {
  readonly #delayMs: number;
  readonly #early = new Map<number, Segment>();
  #earlyBytes = 0;
  #fragments: Uint8Array[] = [];
  #fragmentBytes = 0;
  #owedBytes = 0;
  #owedSegments = 0;
  /** How many segments have arrived in order. */
  received = 0;
  /** When an acknowledgement must go out, if no traffic has carried it by then. */
  acknowledgeAt = Number.POSITIVE_INFINITY;

  constructor(delayMs: number) {
    this.#delayMs = delayMs;
  }

  get waiting(): number {
    return this.#early.size;
  }

  /** The peer has sent more of one message than any message may hold. */
  get overflowed(): boolean {
    return this.#fragmentBytes > MAX_MESSAGE_BYTES;
  }

  /** Returns the messages that `segment` makes deliverable. */
  accept(now: number, segment: Segment): readonly Uint8Array[] {
    if (segment.sequence !== this.received) {
      this.#keepIfEarly(segment);
      this.acknowledgeAt = now;
      return [];
    }
    let messages = this.#open(segment);
    const fillsGap = this.#early.size > 0;
    for (let next = this.#early.get(this.received); next; next = this.#early.get(this.received)) {
      this.#early.delete(next.sequence);
      this.#earlyBytes -= sizeOf(next);
      messages = messages.concat(this.#open(next));
    }
    const pressing =
      fillsGap || this.#owedBytes >= MIN_WINDOW_BYTES / 2 || this.#owedSegments >= MAX_WINDOW_SEGMENTS / 8;
    this.acknowledgeAt = Math.min(this.acknowledgeAt, pressing ? now : now + this.#delayMs);
    return messages;
  }

  acknowledged(): void {
    this.#owedBytes = 0;
    this.#owedSegments = 0;
    this.acknowledgeAt = Number.POSITIVE_INFINITY;
  }

  #keepIfEarly(segment: Segment): void {
    const ahead = segment.sequence - this.received;
    if (ahead < 0 || ahead > MAX_WINDOW_SEGMENTS || this.#earlyBytes > MAX_WINDOW_BYTES) return;
    if (this.#early.has(segment.sequence)) return;
    this.#early.set(segment.sequence, segment);
    this.#earlyBytes += sizeOf(segment);
  }

  #open(segment: Segment): readonly Uint8Array[] {
    this.received++;
    this.#owedSegments++;
    this.#owedBytes += sizeOf(segment);
    if (!segment.fragment?.length) return segment.messages;
    this.#fragments.push(segment.fragment);
    this.#fragmentBytes += segment.fragment.length;
    if (!segment.last || this.overflowed) return segment.messages;
    const whole = concatBytes(this.#fragments);
    this.#fragments = [];
    this.#fragmentBytes = 0;
    return [whole, ...segment.messages];
  }
}
