import type { Cancel, Membership } from '../../core/adapters.js';
import { CoveyError, reasonOf } from '../../core/errors.js';
import type { NodeSettings } from '../../runtime/node-settings.js';
import { within } from '../../runtime/timeout.js';
import type { MemberLiveness } from '../machine/fleet/liveness.js';
import type { FleetView } from '../machine/inputs.js';
import { Pacing } from '../machine/membership/pacing.js';
import { type FleetRecord, parseRecord } from '../machine/membership/record.js';
import { Roster } from '../machine/membership/roster.js';

/** How often a member looks for silent peers. A look costs the engine nothing. */
const LOOKS_PER_LEASE = 10;
/** A member whose view depends on its swap tries this often in a row. Any other swap is tried once, and then backs off. */
const URGENT_ATTEMPTS = 4;
const NOBODY: ReadonlySet<string> = new Set();

interface ViewKeeperOptions {
  readonly engine: Membership;
  readonly settings: NodeSettings;
  /** A client only reads the record. */
  readonly member: boolean;
  readonly graceMs: number;
  liveness(now: number): MemberLiveness;
  /** The machine must have the view by the time that this returns. */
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
  readonly #pacing: Pacing;
  #text: string | undefined;
  /** When the request was sent that `#text` answered. */
  #sentAt = Number.NEGATIVE_INFINITY;
  #view: FleetView | undefined;
  #round: Promise<void> | undefined;
  #stopped = false;
  #cancelTimer: Cancel | undefined;
  #error: CoveyError | undefined;
  #lastAnswerAt: number | undefined;

  constructor(options: ViewKeeperOptions) {
    this.#options = options;
    const { engine, settings, graceMs, member } = options;
    const { id, leaseMs, nonce, random } = settings;
    const unique = (): string => nonce().toString(36);
    const outlivesMembers = (): boolean => engine.outlivesMembers === true;
    this.#roster = new Roster({ id, leaseMs, graceMs, client: !member, unique, outlivesMembers });
    this.#pacing = new Pacing(leaseMs, random);
  }

  get health(): EngineHealth {
    const { settings, liveness } = this.#options;
    const [now, view, error] = [settings.clock.now(), this.#view, this.#error];
    const inGrace = view?.graceUntil !== undefined && now >= view.validUntil && liveness(now).active;
    return { reachable: error?.code !== 'UNAVAILABLE', error, lastAnswerAt: this.#lastAnswerAt, inGrace };
  }

  /** Asks the engine now, or straight after the request in progress, unless that has been wanted very often of late. */
  refresh(): void {
    if (this.#pacing.onDoubt(this.#options.settings.clock.now(), this.#view?.members.length ?? 0)) this.#look();
  }

  /** Takes this node out of the record. Returns whether it did; if not, the others will remove it. */
  async leave(): Promise<boolean> {
    const { member, settings } = this.#options;
    this.#stopped = true;
    this.#cancelTimer?.();
    if (!member) return false;
    await this.#round;
    // The others do not wait for a node that has left, so it must stop acting before they can see that.
    this.#retireView(Number.NEGATIVE_INFINITY);
    const deadline = settings.clock.now() + settings.leaseMs;
    try {
      for (let next = this.#roster.departure(), tries = 0; next; next = this.#roster.departure()) {
        if (await this.#exchange(next)) {
          this.#publish();
          return true;
        }
        if (settings.clock.now() >= deadline || ++tries > next.members.length + 4 * URGENT_ATTEMPTS) break;
      }
    } catch (error) {
      this.#report(error);
    }
    return false;
  }

  /** Starts a round with the engine if one is due, and otherwise sets the timer for the next look. */
  #look(): void {
    if (this.#stopped || this.#round) return;
    const { member, settings } = this.#options;
    const { clock, leaseMs } = settings;
    const now = clock.now();
    this.#cancelTimer?.();
    if (member) this.#listen(now);
    const at = this.#pacing.nextRoundAt(member ? this.#roster.dueAt(now) : Number.POSITIVE_INFINITY);
    if (now >= at) this.#round = this.#run();
    else {
      const waitMs = member ? Math.min(at - now, leaseMs / LOOKS_PER_LEASE) : at - now;
      this.#cancelTimer = clock.setTimer(waitMs, () => this.#look(), { background: true });
    }
  }

  #listen(now: number): void {
    const { active, silent, answering } = this.#options.liveness(now);
    if (this.#view && !active) this.#pacing.onLapse(now);
    this.#roster.hear(this.#pacing.mayJudge(now) ? silent : NOBODY, answering);
  }

  async #run(): Promise<void> {
    const { clock } = this.#options.settings;
    // Lets `#look` note this round before anything in it can end it.
    await undefined;
    this.#pacing.onRoundStart();
    const startedAt = clock.now();
    try {
      const done = await this.#renew();
      this.#error = undefined;
      if (done) this.#pacing.onSuccess(clock.now());
      else this.#pacing.onLoss(clock.now(), clock.now() - startedAt);
    } catch (error) {
      this.#report(error);
      this.#pacing.onFailure(clock.now());
    }
    this.#round = undefined;
    this.#look();
  }

  /** Renews the view, and writes whatever is due. Returns false if another member's swap won. */
  async #renew(): Promise<boolean> {
    const { member, settings } = this.#options;
    const roster = this.#roster;
    // Reading first also means that no mark is sent to an engine that is down, where it would end this node's vouching.
    if (!roster.mustWrite || this.#error) await this.#exchange(undefined);
    for (let attempt = 0; !this.#stopped; attempt++) {
      if (attempt >= (roster.mustWrite ? URGENT_ATTEMPTS : 1)) break;
      const next = member ? this.#propose(settings.clock.now()) : undefined;
      // A node on its way in would only disturb the members with a view that it is about to replace.
      if (next && !roster.joined && next.members.some(({ id }) => id === settings.id)) this.#retireView();
      else this.#publish();
      // A client that finds no record asks again soon, since the fleet may be starting at the same time.
      if (!next) return this.#view !== undefined && this.#text !== undefined;
      if (!(await this.#exchange(next))) continue;
      this.#publish();
      return true;
    }
    if (roster.joined) this.#publish();
    else this.#retireView();
    return false;
  }

  #propose(now: number): FleetRecord | undefined {
    this.#listen(now);
    try {
      return this.#roster.proposal(now);
    } catch (error) {
      // The fleet is full, and this node goes on as a client.
      this.#publish();
      throw error;
    }
  }

  /** Writes `next`, or without it only reads. Returns whether it wrote. */
  async #exchange(next: FleetRecord | undefined): Promise<boolean> {
    const { engine, settings } = this.#options;
    const wanted = next && JSON.stringify(next);
    const sentAt = settings.clock.now();
    const text = await this.#withinTime((signal) =>
      wanted === undefined
        ? engine.read(settings.name, { signal })
        : engine.swap(settings.name, this.#text, wanted, { signal }),
    );
    const now = settings.clock.now();
    this.#lastAnswerAt = now;
    if (this.#error?.code === 'UNAVAILABLE') this.#error = undefined;
    // In a quiet fleet the text is the same as last time, so nothing is parsed and the machine keeps its ring.
    if (text !== this.#text) this.#roster.observe(now, text === undefined ? undefined : parseRecord(text));
    this.#text = text;
    this.#sentAt = sentAt;
    const wrote = wanted !== undefined && text === wanted;
    this.#roster.confirm(sentAt, wrote);
    return wrote;
  }

  #publish(): void {
    const view = this.#roster.view(this.#sentAt);
    if (!view) {
      this.#retireView();
      return;
    }
    this.#view = view;
    this.#options.onView(view);
  }

  /** The machine's view is known to be out of date, so this node no longer vouches for it, nor is vouched for in it. */
  #retireView(validUntil?: number): void {
    const view = this.#view;
    if (!view || (validUntil === undefined && !view.vouchesFor)) return;
    this.#view = { ...view, validUntil: validUntil ?? view.validUntil, graceUntil: undefined, vouchesFor: undefined };
    this.#options.onView(this.#view);
  }

  #withinTime<T>(request: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const { clock, leaseMs } = this.#options.settings;
    const limitMs = leaseMs / 3;
    const timeout = (): CoveyError => new CoveyError('TIMEOUT', `it did not answer in ${Math.round(limitMs)} ms.`);
    return within({ clock, limitMs, timeout, background: true }, request);
  }

  #report(cause: unknown): void {
    const known = cause instanceof CoveyError && (cause.code === 'CORRUPT' || cause.code === 'OVERLOADED');
    const message = `the membership engine could not be used: ${reasonOf(cause)}`;
    this.#error = known ? cause : new CoveyError('UNAVAILABLE', message, { cause });
    this.#options.onError(this.#error);
  }
}
