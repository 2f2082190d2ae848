import { Fifo } from '../core/fifo.js';
import { type Backlog, sizeOf } from './backlog.js';
import type { Segment } from './frame.js';
import { MAX_WINDOW_BYTES, MAX_WINDOW_SEGMENTS, MIN_WINDOW_BYTES } from './limits.js';

interface Sent {
  readonly segment: Segment;
  readonly bytes: number;
  sentAt: number;
  repeated: boolean;
}

/** How long a receiver waits for traffic that its acknowledgement can ride on. */
export function acknowledgementDelayMs(leaseMs: number): number {
  return leaseMs / 200;
}

/**
 * The sending half of a session: segments in flight, their retransmission, and how much may be in flight.
 *
 * The window follows delay, not just loss. It shrinks when the round trip exceeds its best by a twentieth of a lease,
 * so that a lease renewal never queues for long behind bulk data, however slow the transport is.
 */
export class SendWindow {
  readonly #leaseMs: number;
  readonly #unacknowledged = new Fifo<Sent>();
  #acknowledged = 0;
  /** How many of the unacknowledged segments count as in flight. The others are waiting to be sent again. */
  #flying = 0;
  #flyingBytes = 0;
  #windowBytes = 2 * MIN_WINDOW_BYTES;
  #roundTripMs: number | undefined;
  #variationMs = 0;
  #bestRoundTripMs = Number.POSITIVE_INFINITY;
  #backoff = 1;
  #repairFirst = false;
  /** How many segments had been sent at the last `reminder`. */
  #remindedOf = 0;
  #retransmitAt = Number.POSITIVE_INFINITY;
  /** Since when the peer has owed an acknowledgement without giving one. */
  stalledSince = Number.POSITIVE_INFINITY;

  constructor(leaseMs: number) {
    this.#leaseMs = leaseMs;
  }

  get deadline(): number {
    return this.#retransmitAt;
  }

  get idle(): boolean {
    return this.#unacknowledged.length === 0;
  }

  /** The next segment to put on the wire, if the window allows one. `ping` makes one even with nothing to say. */
  next(now: number, backlog: Backlog, ping: boolean): Segment | undefined {
    if (this.#repairFirst) {
      this.#repairFirst = false;
      const first = this.#unacknowledged.at(0);
      if (first && this.#flying > 0) return this.#repeat(now, first);
    }
    if (this.#flyingBytes >= this.#windowBytes || this.#flying >= MAX_WINDOW_SEGMENTS) return undefined;
    const again = this.#unacknowledged.at(this.#flying);
    if (again) {
      this.#launch(now, again);
      return this.#repeat(now, again);
    }
    if (backlog.bytes === 0 && !(ping && this.idle)) return undefined;
    const segment = backlog.cut(this.#acknowledged + this.#unacknowledged.length);
    const sent = { segment, bytes: sizeOf(segment), sentAt: now, repeated: false };
    if (this.idle) this.stalledSince = now;
    this.#unacknowledged.push(sent);
    this.#launch(now, sent);
    return segment;
  }

  /** An empty repeat of an acknowledged segment, if there are unacknowledged ones that no reminder has followed yet. */
  reminder(): Segment | undefined {
    const sent = this.#acknowledged + this.#unacknowledged.length;
    if (this.idle || this.#acknowledged === 0 || this.#remindedOf === sent) return undefined;
    this.#remindedOf = sent;
    return { sequence: this.#acknowledged - 1, fragment: undefined, last: false, messages: [] };
  }

  /** The peer has `received` segments in order, and `waiting` more behind a gap. */
  acknowledge(now: number, received: number, waiting: number): void {
    const count = received - this.#acknowledged;
    if (count < 0 || count > this.#unacknowledged.length) return;
    if (count > 0) this.#advance(now, count);
    const first = this.#unacknowledged.at(0);
    if (first && waiting > 0 && now - first.sentAt > 1.25 * (this.#roundTripMs ?? this.#timeoutMs())) {
      this.#repairFirst = true;
    }
  }

  tick(now: number): void {
    if (now < this.#retransmitAt) return;
    // Whatever was in flight may have died with a connection, so all of it goes again, a small window at a time.
    this.#flying = 0;
    this.#flyingBytes = 0;
    this.#windowBytes = MIN_WINDOW_BYTES;
    this.#backoff = Math.min(this.#backoff * 2, 64);
    this.#retransmitAt = Number.POSITIVE_INFINITY;
  }

  #advance(now: number, count: number): void {
    let bytes = 0;
    let ambiguous = false;
    let sentAt = now;
    for (let i = 0; i < count; i++) {
      const sent = this.#unacknowledged.shift();
      if (!sent) break;
      bytes += sent.bytes;
      ambiguous ||= sent.repeated;
      sentAt = sent.sentAt;
      if (this.#flying === 0) continue;
      this.#flying--;
      this.#flyingBytes -= sent.bytes;
    }
    this.#acknowledged += count;
    // Karn's rule: the acknowledgement of a repeated segment says nothing of the round trip.
    if (!ambiguous) this.#measure(now - sentAt, bytes);
    this.stalledSince = this.idle ? Number.POSITIVE_INFINITY : now;
    this.#retransmitAt = this.idle ? Number.POSITIVE_INFINITY : now + this.#timeoutMs();
  }

  #measure(sampleMs: number, bytes: number): void {
    const smoothed = this.#roundTripMs ?? sampleMs;
    const deviation = this.#roundTripMs === undefined ? sampleMs / 2 : Math.abs(smoothed - sampleMs);
    this.#variationMs += (deviation - this.#variationMs) / 4;
    this.#roundTripMs = smoothed + (sampleMs - smoothed) / 8;
    this.#bestRoundTripMs = Math.min(this.#bestRoundTripMs, sampleMs);
    this.#backoff = 1;
    const queueing = sampleMs - this.#bestRoundTripMs > this.#leaseMs / 20;
    const resized = this.#windowBytes + (queueing ? -bytes / 2 : bytes);
    this.#windowBytes = Math.min(MAX_WINDOW_BYTES, Math.max(MIN_WINDOW_BYTES, resized));
  }

  #timeoutMs(): number {
    const expectedMs = this.#roundTripMs === undefined ? this.#leaseMs / 16 : this.#roundTripMs + 4 * this.#variationMs;
    const baseMs = expectedMs + 2 * acknowledgementDelayMs(this.#leaseMs);
    return Math.max(baseMs, Math.min(baseMs * this.#backoff, this.#leaseMs / 4));
  }

  #launch(now: number, sent: Sent): void {
    this.#flying++;
    this.#flyingBytes += sent.bytes;
    if (this.#retransmitAt === Number.POSITIVE_INFINITY) this.#retransmitAt = now + this.#timeoutMs();
  }

  #repeat(now: number, sent: Sent): Segment {
    sent.sentAt = now;
    sent.repeated = true;
    return sent.segment;
  }
}
