import type { Cancel } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import { CoveyError, show } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import { MAX_ARRIVALS, MAX_FILES_IN_MOTION } from '../../limits.js';
import type { Message } from '../../messages.js';
import { compareVersions, exists, type FileVersion } from '../../version.js';
import type { Copy, LocalCopies } from './local-copies.js';
import type { FileSnapshot } from './outputs.js';
import type { Space } from './space.js';
import type { ClientStep } from './step.js';

/** How many attempts of a fetch may extend its timeout by ending in a broken transfer. */
const MAX_RESTARTS = 3;
/** For this share of a lease, a fetch that has had no answer counts toward the limit. */
const TURN_LEASES = 0.1;

/** One effort to get a file. It asks again until content comes, since any message of a search may be lost. */
interface Fetch {
  readonly path: string;
  readonly id: number;
  /** The opens that began before the server was asked. Any answer is recent enough for them. */
  readonly opens: CallId[];
  /**
   * The opens that began after the server was asked, but before any invalidation came. They may share the answer only
   * if the file exists, since the server sends no invalidations for a missing file.
   */
  readonly joined: CallId[];
  /** Since the server was asked, the client has heard of no newer version and the session has not been reset. */
  undisturbed: boolean;
  receiving: boolean;
  /** Ends the time for which the fetch may hold up others while no content comes. */
  cancelTurn: Cancel | undefined;
  attempt: number;
  giveUpAt: number;
  cancel: Cancel | undefined;
}

/** Opens files: from the store where that is certainly right, and otherwise by way of the server. */
export class Reads {
  readonly #step: ClientStep;
  readonly #localCopies: LocalCopies;
  readonly #space: Space;
  readonly #fetches = new Map<string, Fetch>();
  /**
   * The fetches that count toward the limit: those that have just begun, and those that are receiving. One whose file
   * cannot be found goes on asking outside it, so that lost files hold up no others.
   */
  readonly #inMotion = new Set<Fetch>();
  /** Opens that need a fetch of their own, after the one in progress or when there is room. */
  readonly #waiting = new Map<string, CallId[]>();

  constructor(step: ClientStep, localCopies: LocalCopies, space: Space) {
    this.#space = space;
    this.#step = step;
    this.#localCopies = localCopies;
  }

  open(call: CallId, path: string): void {
    const copy = this.#localCopies.fresh(path);
    const fetch = this.#fetches.get(path);
    if (copy) this.#load([call], copy);
    else if (fetch?.undisturbed && this.#step.leased) fetch.joined.push(call);
    else this.#wait(path, [call]);
  }

  /** Fetches a file that no open waits for yet. */
  refetch(path: string): void {
    if (!this.#waiting.has(path) && this.#inMotion.size < MAX_FILES_IN_MOTION) this.#waiting.set(path, []);
  }

  /** Starts the fetches that were waiting, as far as there is room. Called at the end of each step. */
  advance(): void {
    for (const [path, opens] of this.#waiting) {
      if (this.#inMotion.size >= MAX_FILES_IN_MOTION) return;
      if (this.#fetches.has(path)) continue;
      this.#waiting.delete(path);
      const id = this.#step.nextId();
      const giveUpAt = this.#step.now + this.#step.settings.timeoutMs;
      const idle = { receiving: false, attempt: 0, cancel: undefined, cancelTurn: undefined };
      const fetch: Fetch = { path, id, opens, joined: [], undisturbed: true, giveUpAt, ...idle };
      this.#fetches.set(path, fetch);
      this.#beginTurn(fetch);
      this.#ask(fetch);
    }
  }

  disturb(path: string): void {
    const fetch = this.#fetches.get(path);
    if (fetch) fetch.undisturbed = false;
  }

  onReset(): void {
    for (const fetch of this.#fetches.values()) {
      fetch.undisturbed = false;
      if (!fetch.receiving) this.#ask(fetch);
    }
  }

  /** The server's answer where no content has to move. */
  onCurrent({ path, id, version }: Message<'current'>): void {
    const fetch = this.#fetches.get(path);
    if (!fetch || fetch.id !== id || fetch.receiving) return;
    const copy = this.#localCopies.find(path, version);
    this.#end(fetch);
    if (!exists(version)) {
      this.#deliver(fetch.opens, { version, data: undefined });
      this.#wait(path, fetch.joined);
    } else if (copy) this.#load(callsOf(fetch), copy);
    else this.#wait(path, callsOf(fetch));
  }

  onMiss({ path, id }: Message<'miss'>): void {
    const fetch = this.#fetches.get(path);
    if (fetch?.id !== id || fetch.receiving) return;
    this.#endTurn(fetch);
    this.#wake(fetch, this.#step.settings.leaseMs / 4);
  }

  onQueued(path: string): void {
    const fetch = this.#fetches.get(path);
    const { leaseMs, timeoutMs } = this.#step.settings;
    if (fetch) fetch.giveUpAt = this.#step.now + leaseMs + timeoutMs;
  }

  /** Returns whether a fetch wants the content. */
  onArriving(transfer: number, { path, id, version }: Message<'content'>): boolean {
    const fetch = this.#fetches.get(path);
    if (fetch?.id !== id || fetch.receiving) return false;
    const { leaseMs, timeoutMs } = this.#step.settings;
    if (!this.#inMotion.has(fetch) && this.#inMotion.size >= MAX_ARRIVALS) {
      // The holder of many files has come back, and sends them all at once. This one is asked for again.
      fetch.giveUpAt = Math.max(fetch.giveUpAt, this.#step.now + timeoutMs);
      return false;
    }
    fetch.cancelTurn?.();
    this.#inMotion.add(fetch);
    fetch.receiving = true;
    this.#wake(fetch, leaseMs / 2);
    this.#step.start({ type: 'receive', transfer, size: version.size ?? 0 }, callsOf(fetch), (result) => {
      if (result.ok) this.#save(fetch, version, exists(version) ? result.data : undefined);
      else {
        fetch.receiving = false;
        this.#endTurn(fetch);
        // After each of the first few broken transfers, the fetch gets a new timeout in which to try another holder. If
        // every failure did that, a read could last for ever.
        if (fetch.attempt <= MAX_RESTARTS) fetch.giveUpAt = this.#step.now + timeoutMs;
        this.#wake(fetch, leaseMs / 8);
      }
    });
    return true;
  }

  checkInvariants(check: InvariantCheck): void {
    const fetches = [...this.#fetches.values()];
    const calls = [...fetches.flatMap(callsOf), ...[...this.#waiting.values()].flat()];
    check.that(new Set(calls).size === calls.length, 'an open waits in only one place');
    check.that(this.#inMotion.size <= MAX_ARRIVALS, 'the fetches are within their limit');
    for (const path of this.#waiting.keys()) {
      check.that(
        this.#fetches.has(path) || this.#inMotion.size >= MAX_FILES_IN_MOTION,
        'an open waits only behind a fetch',
        path,
      );
    }
  }

  #save(fetch: Fetch, version: FileVersion, data: Uint8Array | undefined): void {
    const { path } = fetch;
    const copy = this.#localCopies.plan(path, version, 'reader', false);
    this.#step.start({ type: 'save', copy, data }, callsOf(fetch), (result) => {
      const { ok } = result;
      // The opens do not wait for the eviction. It makes room for the next file.
      if (!result.ok && result.full) this.#space.evict(version.size ?? 0, () => undefined);
      this.#end(fetch);
      if (ok && this.#localCopies.find(path, version)) this.#step.emit({ type: 'discard', copy });
      else if (ok) this.#localCopies.add(copy, false);
      // If the version was outdated while it travelled, the copy is not dropped here: other readers of the site may be
      // waiting for it. The server sends them to this client first, and then invalidates the copy.
      if (compareVersions(version, this.#localCopies.known(path)) > 0) this.#localCopies.learn(path, version);
      if (fetch.undisturbed) this.#localCopies.trust(path, version);
      // If the save failed, the opens still get the content. It is only not cached.
      this.#step.tell(ok ? { type: 'have', path, version } : { type: 'give-up', path });
      this.#deliver(callsOf(fetch), { version, data });
    });
  }

  #load(calls: readonly CallId[], copy: Copy): void {
    this.#localCopies.use(copy);
    this.#step.start({ type: 'load', copy }, calls, (result) => {
      if (result.ok) this.#deliver(calls, { version: copy.version, data: result.data });
      else if (result.damaged) {
        this.#localCopies.onDamaged(copy);
        this.#wait(copy.path, calls);
      } else for (const call of calls) this.#step.reject(call, result.error);
    });
  }

  /** Each caller gets bytes of its own. */
  #deliver(calls: readonly CallId[], { version, data }: FileSnapshot): void {
    calls.forEach((call, index) => {
      this.#step.resolve(call, 'open', { version, data: index > 0 ? data?.slice() : data });
    });
  }

  #wait(path: string, calls: readonly CallId[]): void {
    if (calls.length === 0) return;
    const waiting = this.#waiting.get(path) ?? [];
    for (const call of calls) waiting.push(call);
    this.#waiting.set(path, waiting);
  }

  #ask(fetch: Fetch): void {
    const { path, id } = fetch;
    const known = this.#localCopies.known(path);
    const held = this.#localCopies.find(path, known) !== undefined;
    this.#step.tell({ type: 'fetch', path, id, attempt: fetch.attempt++, known, held });
    this.#wake(fetch, this.#step.settings.leaseMs);
  }

  #wake(fetch: Fetch, delayMs: number): void {
    const step = this.#step;
    fetch.cancel?.();
    fetch.cancel = step.after(fetch.receiving ? delayMs : Math.min(delayMs, fetch.giveUpAt - step.now), () => {
      if (fetch.receiving) {
        step.tell({ type: 'receiving', path: fetch.path });
        this.#wake(fetch, delayMs);
      } else if (step.now < fetch.giveUpAt) this.#ask(fetch);
      else this.#fail(fetch);
    });
  }

  #fail(fetch: Fetch): void {
    const step = this.#step;
    const { path } = fetch;
    this.#end(fetch);
    step.tell({ type: 'give-up', path });
    const text = `could not open ${show(path)}: no client that has its newest version can be reached.`;
    const error = step.leased
      ? new CoveyError('UNAVAILABLE', `${text} Bring one back, or replace the file with writeFile or remove.`)
      : step.silence('open', path);
    for (const call of callsOf(fetch)) step.reject(call, error);
    if (step.leased) return;
    // The server does not answer. The waiting opens fail now, rather than each after a timeout of its own.
    for (const [other, calls] of this.#waiting)
      for (const call of calls) step.reject(call, step.silence('open', other));
    this.#waiting.clear();
  }

  #beginTurn(fetch: Fetch): void {
    this.#inMotion.add(fetch);
    fetch.cancelTurn = this.#step.after(this.#step.settings.leaseMs * TURN_LEASES, () => this.#endTurn(fetch));
  }

  #endTurn(fetch: Fetch): void {
    fetch.cancelTurn?.();
    this.#inMotion.delete(fetch);
  }

  #end(fetch: Fetch): void {
    this.#endTurn(fetch);
    fetch.cancel?.();
    this.#fetches.delete(fetch.path);
  }
}

function callsOf({ opens, joined }: Fetch): CallId[] {
  return [...opens, ...joined];
}
