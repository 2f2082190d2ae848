import type { Clock } from '../../../core/adapters.js';
import { Expectation } from './expectation.js';
import { lowerCase, type Packet, type ResourceRecord } from './packet.js';
import { isAffected, keysOf, recordsOf, subtreeOf } from './protocol.js';

/** While a change is unseen, an answer may be kept for this share of the time since the update, and at least a second. */
const LIFETIME_SHARE = 0.1;
const FORGET_AFTER_MS = 86_400_000;
const MAX_NAMES = 4096;
/** How many names an update or a query has checked at a time, and how often one name is checked. */
const MAX_CHECKS = 16;
const CHECK_EVERY_MS = 1000;

/** A change to one name. */
interface Change {
  /** The subtree in which it can alter answers. */
  readonly subtree: string;
  readonly updatedAt: number;
  /** Undefined if no answer could show that the server has applied it. */
  readonly expectation: Expectation | undefined;
  checkedAt: number;
  /** Infinity until the server has shown the change. */
  seenAt: number;
}

/**
 * Shortens the TTLs of answers that may be from before an update.
 *
 * NOERROR to an update does not mean that the server answers with it. A secondary forwards the update to its primary and
 * says NOERROR; a query then gets the old record, which the nodes would keep for its whole TTL; seconds later the transfer
 * arrives, and nobody tells the nodes. A zone with inline signing lags in the same way.
 */
export class UnseenUpdates {
  readonly #clock: Clock;
  readonly #ask: (query: Uint8Array) => Promise<Packet>;
  readonly #timeoutMs: number;
  /** The latest change to each name, oldest first. */
  readonly #changes = new Map<string, Change>();
  /** The time of the latest unseen change that had to make room. It counts for every name. */
  #overflowedAt = Number.NEGATIVE_INFINITY;

  /** `ask` asks the server, and gives up after `timeoutMs`. */
  constructor(clock: Clock, ask: (query: Uint8Array) => Promise<Packet>, timeoutMs: number) {
    this.#clock = clock;
    this.#ask = ask;
    this.#timeoutMs = timeoutMs;
  }

  /** Notes an update that the server did not refuse. Resolves when it has been asked whether it shows the changes. */
  async add(update: Packet): Promise<void> {
    const now = this.#clock.now();
    this.#forgetOld(now);
    const byName = new Map<string, ResourceRecord[]>();
    for (const record of update.authorities) {
      const records = byName.get(lowerCase(record.name)) ?? [];
      byName.set(lowerCase(record.name), records);
      records.push(record);
    }
    const changes = [...byName].map(([name, records]) => {
      // Suppose that a name goes from A to B and back to A. An answer of A may then be from before both updates, with B
      // still to come. So no answer settles a change that follows an unseen one.
      const follows = this.#changes.get(name)?.seenAt === Infinity;
      const expectation = follows ? undefined : Expectation.of(update, name, records);
      const change = {
        subtree: subtreeOf(update, name),
        updatedAt: now,
        expectation,
        checkedAt: -Infinity,
        seenAt: Infinity,
      };
      this.#changes.delete(name);
      this.#changes.set(name, change);
      return change;
    });
    for (const [name, oldest] of this.#changes) {
      if (this.#changes.size <= MAX_NAMES) break;
      this.#changes.delete(name);
      if (oldest.seenAt === Infinity) this.#overflowedAt = oldest.updatedAt;
    }
    for (let at = 0; at < changes.length; at += MAX_CHECKS) {
      const askedAt = this.#clock.now();
      await this.#check(changes.slice(at, at + MAX_CHECKS), askedAt);
      // A server that has fallen silent is not asked about the rest. Later queries have them checked.
      if (this.#clock.now() - askedAt >= this.#timeoutMs) break;
    }
  }

  /** Lowers, in place, the TTLs of the response to a query that was sent at `askedAt`. */
  limit(response: Packet, askedAt: number): void {
    const now = this.#clock.now();
    this.#forgetOld(now);
    const keys = this.#changes.size > 0 ? keysOf(response) : [];
    // A change that was seen while the query was under way still counts: the query may have been answered first.
    const doubts = [...this.#changes.values()].filter(
      ({ seenAt, subtree }) => seenAt > askedAt && isAffected(keys, subtree),
    );
    const sinceMs = now - Math.max(this.#overflowedAt, ...doubts.map(({ updatedAt }) => updatedAt));
    if (sinceMs >= FORGET_AFTER_MS) return;
    const seconds = Math.max(1, Math.floor((sinceMs * LIFETIME_SHARE) / 1000));
    for (const { ttl, ttlAt } of recordsOf(response)) {
      // A TTL with its top bit set counts as zero, and must not be raised.
      if (ttl > seconds && ttl < 2 ** 31) response.bytes.writeUInt32BE(seconds, ttlAt);
    }
    void this.#check(doubts, now);
  }

  #check(changes: readonly Change[], now: number): Promise<unknown> {
    const due = changes
      .filter(
        ({ expectation, seenAt, checkedAt }) => expectation && seenAt === Infinity && now - checkedAt >= CHECK_EVERY_MS,
      )
      .sort((a, b) => Math.sign(a.checkedAt - b.checkedAt) || 0);
    return Promise.all(
      due.slice(0, MAX_CHECKS).map(async (change) => {
        change.checkedAt = now;
        // If the server cannot be asked, the change stays unseen, which is safe.
        const isMet = await change.expectation?.isMet(this.#ask).catch(() => false);
        if (isMet) change.seenAt = Math.min(change.seenAt, this.#clock.now());
      }),
    );
  }

  #forgetOld(now: number): void {
    for (const [name, { updatedAt, seenAt }] of this.#changes) {
      // A query lasts no longer than the timeout. Twice that allows for a timer that fires late.
      if (now - updatedAt >= FORGET_AFTER_MS || now - seenAt > 2 * this.#timeoutMs) this.#changes.delete(name);
    }
  }
}
