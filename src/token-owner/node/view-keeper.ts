import type { Cancel, Membership } from '../../core/adapters.js';
import { CoveyError, reasonOf } from '../../core/errors.js';
import type { NodeSettings } from '../../runtime/node-settings.js';
import { within } from '../../runtime/timeout.js';
import type { FleetView } from '../machine/inputs.js';
import { type FleetRecord, parseRecord } from '../machine/membership/record.js';
import { Roster } from '../machine/membership/roster.js';

const RENEWALS_PER_LEASE = 4;
/** A swap that loses to another member's is tried again this often in a row, before waiting a little. */
const SWAP_ATTEMPTS = 4;

interface ViewKeeperOptions {
  readonly engine: Membership;
  readonly settings: NodeSettings;
  /** A client only reads the record. */
  readonly member: boolean;
  onView(view: FleetView): void;
  onError(error: CoveyError): void;
}

/** How this node's dealings with the membership engine stand. */
export interface EngineHealth {
  /** False from a request that failed or timed out until the next one that is answered. */
  readonly reachable: boolean;
  /** Why the last round with the engine failed, if it did. The engine may be reachable and hold a corrupt record. */
  readonly error: CoveyError | undefined;
  /** On this node's clock. Undefined until the engine has answered once. */
  readonly lastAnswerAt: number | undefined;
  /** Whether this node acts only because the other members vouch for it, under `engineGraceMs`. */
  readonly inGrace: boolean;
}

/** Talks to the membership engine for a `Roster`, one request at a time, and passes on the views. */
export class ViewKeeper {
  readonly #options: ViewKeeperOptions;
  readonly #roster: Roster;
  #text: string | undefined;
  #view: FleetView | undefined;
  #round: Promise<void> | undefined;
  #doubted = false;
  #stopped = false;
  #cancelTimer: Cancel | undefined;
  #error: CoveyError | undefined;
  #lastAnswerAt: number | undefined;

  constructor(options: ViewKeeperOptions) {
    this.#options = options;
    const { id, leaseMs, nonce } = options.settings;
    const unique = (): string => nonce().toString(36);
    this.#roster = new Roster({ id, leaseMs, unique, outlivesMembers: () => options.engine.outlivesMembers === true });
  }

  get health(): EngineHealth {
    const error = this.#error;
    return { reachable: error?.code !== 'UNAVAILABLE', error, lastAnswerAt: this.#lastAnswerAt, inGrace: false };
  }

  /** Asks the engine now, or straight after the request in progress. */
  refresh(): void {
    if (this.#stopped) return;
    this.#doubted = this.#round !== undefined;
    this.#cancelTimer?.();
    this.#round ??= this.#run();
  }

  /** Takes this node out of the record. Returns whether it did; if not, the others will after a lease. */
  async leave(): Promise<boolean> {
    this.#stopped = true;
    this.#cancelTimer?.();
    if (!this.#options.member) return false;
    await this.#round;
    // The others do not wait for a node that has left, so it must stop acting before they can see that.
    if (this.#view) this.#options.onView({ ...this.#view, validUntil: Number.NEGATIVE_INFINITY });
    try {
      for (let attempt = 0; attempt < 4 * SWAP_ATTEMPTS; attempt++) {
        const next = this.#roster.departure();
        if (!next) return false;
        if (await this.#exchange(next)) return true;
      }
    } catch (error) {
      this.#report(error);
    }
    return false;
  }

  async #run(): Promise<void> {
    const { clock, leaseMs, random } = this.#options.settings;
    let delayMs = (leaseMs / RENEWALS_PER_LEASE) * (1 - random() / 5);
    // Lets `refresh` note this round before anything in it can end it.
    await undefined;
    try {
      let done = false;
      for (let attempt = 0; !done && !this.#stopped && attempt < SWAP_ATTEMPTS; attempt++) {
        done = await this.#exchange(this.#options.member ? this.#roster.renewal(clock.now()) : undefined);
      }
      this.#error = undefined;
      if (!done || !this.#view) delayMs *= random() / 8;
      else if (this.#options.member) delayMs = Math.min(delayMs, this.#roster.nextExpiry - clock.now());
    } catch (error) {
      this.#report(error);
      delayMs /= 2;
    }
    this.#round = undefined;
    if (this.#stopped) return;
    const waitMs = this.#doubted ? 0 : Math.max(leaseMs / 500, delayMs);
    this.#cancelTimer = clock.setTimer(waitMs, () => this.refresh(), { background: true });
  }

  /** Writes `next`, or without it only reads. Returns false if another member wrote first. */
  async #exchange(next: FleetRecord | undefined): Promise<boolean> {
    const { engine, settings } = this.#options;
    const wanted = next && JSON.stringify(next);
    const sentAt = settings.clock.now();
    const text = await this.#withinTime((signal) =>
      wanted === undefined
        ? engine.read(settings.name, { signal })
        : engine.swap(settings.name, this.#text, wanted, { signal }),
    );
    this.#lastAnswerAt = settings.clock.now();
    this.#roster.observe(settings.clock.now(), text === undefined ? undefined : parseRecord(text));
    this.#text = text;
    // A member's view counts only from a heartbeat that the others can see.
    if (wanted === undefined ? this.#roster.joined : text !== wanted) return false;
    const view = this.#roster.view(sentAt);
    if (view) {
      this.#view = view;
      this.#options.onView(view);
    }
    return true;
  }

  #withinTime<T>(request: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const { clock, leaseMs } = this.#options.settings;
    const limitMs = leaseMs / 3;
    const timeout = (): CoveyError => new CoveyError('TIMEOUT', `it did not answer in ${limitMs} ms.`);
    return within({ clock, limitMs, timeout, background: true }, request);
  }

  #report(cause: unknown): void {
    const known = cause instanceof CoveyError && (cause.code === 'CORRUPT' || cause.code === 'OVERLOADED');
    const message = `the membership engine could not be used: ${reasonOf(cause)}`;
    this.#error = known ? cause : new CoveyError('UNAVAILABLE', message, { cause });
    this.#options.onError(this.#error);
  }
}
