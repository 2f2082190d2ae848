const RENEWALS_PER_LEASE = 4;
/** No two rounds come closer together than this share of a lease, unless a peer has shown another view. */
const LEAST_GAP_SHARE = 1 / 500;
/** The longest that the loser of a swap waits, as a share of a lease. */
const MAX_BACK_OFF_SHARE = 1 / 8;
/** This many doubts in a row are each met with a read at once. */
const DOUBT_BURST = 6;
const PAST = Number.NEGATIVE_INFINITY;

/** When a node next turns to its membership engine. Freshness does not depend on any of it. */
export class Pacing {
  readonly #leaseMs: number;
  readonly #random: () => number;
  #renewalAt = PAST;
  #notBefore = PAST;
  #doubtAt: number | undefined;
  /** When the reads that doubts have caused so far will have been paid for. */
  #doubtsPaidAt = PAST;
  #losses = 0;
  #lapsedAt = PAST;

  constructor(leaseMs: number, random: () => number) {
    this.#leaseMs = leaseMs;
    this.#random = random;
  }

  /** `writeDueAt` is when the node next has something to write. */
  nextRoundAt(writeDueAt: number): number {
    const planned = Math.max(this.#notBefore, Math.min(this.#renewalAt, writeDueAt));
    return Math.min(planned, this.#doubtAt ?? planned);
  }

  /**
   * A peer has another view. Returns whether that brings the next round forward.
   *
   * Each view that a fleet adopts costs a message for every pair of members. So while many nodes join, a large fleet skips
   * most of the views: it reads at once a few times, and then at a rate that falls with its size.
   */
  onDoubt(now: number, members: number): boolean {
    if (this.#doubtAt !== undefined) return false;
    const costMs = (this.#leaseMs / RENEWALS_PER_LEASE) * Math.min(1, (members / 64) ** 2);
    this.#doubtAt = Math.max(now, this.#doubtsPaidAt - (DOUBT_BURST - 1) * costMs);
    this.#doubtsPaidAt = Math.max(this.#doubtsPaidAt, this.#doubtAt) + costMs;
    return true;
  }

  onRoundStart(): void {
    this.#doubtAt = undefined;
  }

  onSuccess(now: number): void {
    this.#losses = 0;
    this.#notBefore = now + this.#leaseMs * LEAST_GAP_SHARE;
    this.#renewalAt = now + this.#renewalMs();
  }

  /** About one swap can win in each round trip, so losers spread out over more and more of them. */
  onLoss(now: number, roundMs: number): void {
    const leastMs = this.#leaseMs * LEAST_GAP_SHARE;
    const spanMs = Math.min(Math.max(roundMs, leastMs) * 2 ** this.#losses++, this.#leaseMs * MAX_BACK_OFF_SHARE);
    this.#retryAt(now + Math.max(leastMs, spanMs * this.#random()));
  }

  onFailure(now: number): void {
    this.#retryAt(now + this.#renewalMs() / 2);
  }

  /** This node's view has run out. */
  onLapse(now: number): void {
    this.#lapsedAt = now;
  }

  /** After a pause or an outage of the engine every peer looks silent, until it too has had time to read the record. */
  mayJudge(now: number): boolean {
    return now >= this.#lapsedAt + this.#leaseMs / 2;
  }

  #retryAt(at: number): void {
    this.#notBefore = at;
    this.#renewalAt = at;
  }

  #renewalMs(): number {
    return (this.#leaseMs / RENEWALS_PER_LEASE) * (1 - this.#random() / 5);
  }
}
