// PostgreSQL writes a commit to its log, and so to the stream, before other sessions can see it. The gap is usually
// microseconds, but lasts as long as the commit waits for a synchronous standby. Invalidate within it, and a loader reads
// the old row, caches it, and no later message removes it.
import type { Invalidation } from '../../../core/change-feed.js';
import { CoveyError } from '../../../core/errors.js';
import { systemClock } from '../../../runtime/system-clock.js';
import type { Session } from '../../shared/postgres-session.js';
import { Batch } from './batch.js';

/** The most commits that may wait to become visible. Beyond it the stream fails, and a new one begins with a clear. */
const MAX_WAITING_COMMITS = 200_000;
const MAX_POLL_PAUSE_MS = 50;

/** The stream's transaction ids have 32 bits and wrap. Returns the 64-bit id that is nearest to a recent one. */
export function widenXid(xid: number, recent: bigint): bigint {
  return recent + BigInt.asIntN(32, BigInt(xid) - recent);
}

/** Asks until `condition` is true of the server's `snapshot`. Returns the snapshot's xmax. */
async function pollUntil(control: Session, condition: string): Promise<bigint> {
  for (let tries = 0; ; tries++) {
    const [row] = await control.query(
      `SELECT ${condition} AS met, pg_snapshot_xmax(snapshot) AS xmax FROM pg_current_snapshot() snapshot`,
    );
    if (row?.met === 't') return BigInt(row.xmax as string);
    const pauseMs = Math.min(tries, MAX_POLL_PAUSE_MS);
    if (pauseMs > 0) await new Promise<void>((wake) => systemClock.setTimer(pauseMs, wake, { background: true }));
  }
}

export async function newXid(control: Session): Promise<bigint> {
  return BigInt((await control.query('SELECT pg_current_xact_id() AS xid'))[0]?.xid as string);
}

/** Waits until every transaction that has written so far is over. Those that a new slot will not stream are among them. */
export async function awaitOlderTransactions(control: Session): Promise<void> {
  await pollUntil(control, `pg_snapshot_xmin(snapshot) > '${await newXid(control)}'::xid8`);
}

/** Holds back what commits make stale until they are visible, and passes it on in the order of the stream. */
export class VisibilityQueue {
  /** A recent 64-bit transaction id. */
  recentXid: bigint;
  readonly #control: Session;
  readonly #deliver: (invalidations: readonly Invalidation[]) => void;
  /** What has come since the last look at the server began. */
  #next: { readonly xids: number[]; readonly batch: Batch } | undefined;
  #last: Promise<void> = Promise.resolve();

  constructor(control: Session, recentXid: bigint, deliver: (invalidations: readonly Invalidation[]) => void) {
    this.#control = control;
    this.recentXid = recentXid;
    this.#deliver = deliver;
  }

  /** Resolves when everything that was added so far has been delivered. */
  get delivered(): Promise<void> {
    return this.#last;
  }

  /** Without `xid`, the change is visible already, and only keeps its place in the order. */
  add(xid: number | undefined, invalidations: readonly Invalidation[]): void {
    if (!this.#next) {
      const next = { xids: [], batch: new Batch() };
      this.#next = next;
      this.#last = this.#last.then(async () => {
        this.#next = undefined;
        await this.#awaitVisible(next.xids);
        this.#deliver(next.batch.invalidations);
      });
      this.#last.catch((error: unknown) => this.#control.end(error));
    }
    this.#next.batch.add(invalidations);
    if (xid === undefined || this.#next.xids.push(xid) <= MAX_WAITING_COMMITS) return;
    throw new CoveyError(
      'OVERLOADED',
      `${MAX_WAITING_COMMITS} commits are waiting behind one that is not yet visible.`,
    );
  }

  async #awaitVisible(xids: readonly number[]): Promise<void> {
    if (xids.length === 0) return;
    const list = xids.map((xid) => widenXid(xid, this.recentXid)).join();
    const allVisible = `(SELECT bool_and(pg_visible_in_snapshot(xid, snapshot)) FROM unnest('{${list}}'::xid8[]) xid)`;
    this.recentXid = await pollUntil(this.#control, allVisible);
  }
}
