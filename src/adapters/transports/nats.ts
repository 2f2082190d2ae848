import type { Clock, NodeId } from '../../core/adapters.js';
import { checkInteger, checkMethods, invalid } from '../../core/arguments.js';
import { CoveyError, reasonOf } from '../../core/errors.js';
import { outsideCalls } from '../../runtime/call-context.js';
import { systemClock } from '../../runtime/system-clock.js';
import { atMost } from '../../runtime/timeout.js';
import { askServer } from '../shared/deadline.js';
import { BaseTransport, CLOSE_WITHIN_MS, type ClosableTransport, MAX_FRAME_BYTES } from './base.js';
import { checkBrokerOptions } from './broker-options.js';
import { MAX_ENVELOPE_BYTES, wrap } from './envelope.js';
import { fieldsOf } from './fields.js';
import { Liveness, SILENCE_MS } from './liveness.js';
import { escapeName } from './names.js';
import { costOf, SendBudget } from './send-budget.js';

/** What Covey calls on a connection of `@nats-io/transport-node`. */
export interface NatsClient {
  readonly info?: { readonly max_payload: number } | undefined;
  publish(subject: string, payload: Uint8Array): void;
  subscribe(
    subject: string,
    options: { callback: (error: Error | null, message: { readonly data: Uint8Array }) => undefined },
  ): { unsubscribe(): void };
  flush(): Promise<unknown>;
  /** The only way to learn that the server refused a publish. */
  status?(): AsyncIterable<unknown>;
  /** Called when the server has fallen silent. */
  reconnect?(): Promise<unknown>;
}

export interface NatsTransportOptions {
  /** This node's name, which no other live process may use. */
  id: NodeId;
  /** Begins every subject. Default "covey". */
  prefix?: string;
  /** How long to wait for the subscription. Default 10,000. */
  timeoutMs?: number;
  /** Times the checks of the connection. Default: `systemClock`. */
  clock?: Clock;
}

/** NATS does not acknowledge a publish, so after this many bytes the transport flushes to learn that they have left. */
const FLUSH_EVERY_BYTES = 256 * 1024;

const LOGIN_REFUSED = /authorization.violation|authentication.(expired|revoked)/i;

/** Carries frames over core NATS, through a connection that you open and close. */
export async function natsTransport(client: NatsClient, options: NatsTransportOptions): Promise<ClosableTransport> {
  checkMethods('the NATS connection', client, ['publish', 'subscribe', 'flush']);
  const { id, prefix, timeoutMs, clock } = checkBrokerOptions('natsTransport', options);
  if (!/^[\w-]+(\.[\w-]+)*$/.test(prefix)) throw invalid('prefix', 'words joined by dots, as in "shop.covey"', prefix);
  const maxPayload = client.info?.max_payload ?? MAX_FRAME_BYTES;
  checkInteger("the NATS server's max_payload", maxPayload, 512 + MAX_ENVELOPE_BYTES);

  const maxFrameBytes = Math.min(MAX_FRAME_BYTES, maxPayload - MAX_ENVELOPE_BYTES);
  const transport = new NatsTransport(client, id, prefix, maxFrameBytes, clock);
  // The checks outlive this call, and must not keep its async context.
  await outsideCalls(() => transport.start(timeoutMs));
  return transport;
}

class NatsTransport extends BaseTransport {
  readonly #client: NatsClient;
  readonly #prefix: string;
  readonly #liveness: Liveness;
  readonly #budget = new SendBudget('the NATS server', (problem) => this.report(problem));
  /** Undefined after the server has refused it, until the next beat tries again. */
  #subscription: { unsubscribe(): void } | undefined;
  /** Whether the server has yet to confirm the subscription. */
  #subscribing = false;
  /** Why the subscription was refused, until one is confirmed. */
  #refusal: unknown;
  #statuses: AsyncIterable<unknown> | undefined;
  #opened = false;
  #unflushedBytes = 0;
  #failing = false;
  /** When a publish was last refused. NATS confirms none, so a whole beat without a refusal counts as their end. */
  #denial: 'none' | 'this-beat' | 'last-beat' = 'none';
  #reportedOutage = false;
  #reportedLogin = false;

  constructor(client: NatsClient, id: NodeId, prefix: string, maxFrameBytes: number, clock: Clock) {
    super(id, maxFrameBytes);
    this.#client = client;
    this.#prefix = prefix;
    this.#liveness = new Liveness(clock, {
      onBeat: (quiet) => this.#onBeat(quiet),
      onSilence: () => this.#onSilence(),
    });
  }

  async start(timeoutMs: number): Promise<void> {
    try {
      this.#followStatus().catch(() => {});
      await askServer({ server: 'NATS', timeoutMs }, () => this.#subscribe());
      if (this.#refusal) throw this.#refusal;
    } catch (error) {
      await this.close();
      throw natsProblem('subscribe', error);
    }
    this.#opened = true;
    this.#liveness.start();
  }

  protected transmit(to: NodeId, frame: Uint8Array): boolean {
    if (!this.#budget.take(costOf(frame))) return false;
    this.#unflushedBytes += costOf(frame);
    try {
      this.#client.publish(this.#subjectOf(to), wrap(this.id, frame));
      this.#failing = false;
    } catch (error) {
      if (!this.#failing) this.report(natsProblem('publish', error));
      this.#failing = true;
    }
    if (this.#unflushedBytes >= FLUSH_EVERY_BYTES) void this.#flush();
    return !this.#failing;
  }

  protected async release(): Promise<void> {
    this.#liveness.stop();
    // The client's iterator has `stop`, though its type does not say so. `return` would wait for the next status.
    const { stop } = fieldsOf(this.#statuses);
    if (typeof stop === 'function') stop.call(this.#statuses);
    this.#subscription?.unsubscribe();
    await atMost(CLOSE_WITHIN_MS, this.#flush());
  }

  /** Resolves when the server has had its chance to refuse. */
  async #subscribe(): Promise<void> {
    const subject = this.#subjectOf(this.id);
    const source = `the NATS subject ${subject}`;
    const subscription = this.#client.subscribe(subject, {
      callback: (error, message): undefined => {
        if (error) return void this.#onRefused(error);
        this.#onHeard();
        // The copy keeps a frame out of the client's parsing buffer.
        this.deliverWrapped(new Uint8Array(message.data), source);
      },
    });
    this.#subscription = subscription;
    this.#subscribing = true;
    try {
      await this.#client.flush();
      // A refusal that came before the flush's answer may still be on its way through the status iterator.
      await new Promise<void>((resolve) => systemClock.setTimer(0, resolve));
      if (this.#subscription === subscription) this.#refusal = undefined;
    } finally {
      this.#subscribing = false;
    }
  }

  /** The client forgets a subscription that the server refuses or takes away, also once permission is given back. */
  #onRefused(error: unknown): void {
    const [subscription, known] = [this.#subscription, this.#refusal !== undefined];
    this.#subscription = undefined;
    this.#refusal = error;
    subscription?.unsubscribe();
    // While opening, the refusal goes to the caller.
    if (!known && this.#opened) this.report(natsProblem('subscribe', error));
  }

  async #followStatus(): Promise<void> {
    this.#statuses = this.#client.status?.();
    for await (const status of this.#statuses ?? []) {
      if (this.closed) return;
      const { type, error, data, permissionContext } = fieldsOf(status);
      // Version 2 of the client describes a violation beside the error, and version 3 in it.
      const { operation, subject } = fieldsOf(permissionContext ?? error);
      if (operation === 'publish' && String(subject).startsWith(this.#subjectOf(''))) this.#onDenied(String(subject));
      else if (this.#subscribing && /maximum subscriptions/i.test(reasonOf(error))) this.#onRefused(error);
      else if (type === 'error' && LOGIN_REFUSED.test(reasonOf(error ?? data))) this.#onLoginRefused(error ?? data);
      else if (type === 'disconnect') this.#reportOutage('the connection to NATS was lost.');
    }
  }

  #onDenied(subject: string): void {
    const advice = `Let the user publish to ${this.#subjectOf('')}*.`;
    const known = this.#denial !== 'none';
    this.#denial = 'this-beat';
    this.drop(known ? undefined : new CoveyError('FORBIDDEN', `NATS refused a publish to ${subject}. ${advice}`));
  }

  #onLoginRefused(cause: unknown): void {
    if (this.#reportedLogin) return;
    // The disconnection that follows has this cause, and needs no report of its own.
    this.#reportedLogin = this.#reportedOutage = true;
    const text = `NATS refused the connection's credentials (${reasonOf(cause)}). Check that they are still valid.`;
    this.report(new CoveyError('FORBIDDEN', text, { cause }));
  }

  #onBeat(quiet: boolean): void {
    this.#denial = this.#denial === 'this-beat' ? 'last-beat' : 'none';
    // If this fails, the connection is down, which the probes report.
    if (!this.#subscription && !this.#subscribing) this.#subscribe().catch(() => {});
    if (quiet) void this.#flush();
  }

  #onSilence(): void {
    const advice = 'Check that it is up, and that the connection has not been closed or given up reconnecting.';
    this.#reportOutage(`NATS has not answered for ${SILENCE_MS} ms. ${advice}`);
    // With reconnection turned off, `reconnect` would close the application's connection for good.
    if (fieldsOf(fieldsOf(this.#client).options).reconnect === false) return;
    // By default the client's own pings take over four minutes to give up on a server that hangs.
    this.#client.reconnect?.().catch(() => {});
  }

  #reportOutage(text: string): void {
    if (!this.#reportedOutage) this.report(new CoveyError('UNAVAILABLE', text));
    this.#reportedOutage = true;
  }

  #onHeard(): void {
    this.#liveness.heard();
    this.#reportedOutage = false;
    this.#reportedLogin = false;
  }

  async #flush(): Promise<void> {
    const bytes = this.#unflushedBytes;
    this.#unflushedBytes = 0;
    try {
      await this.#client.flush();
      this.#onHeard();
    } catch {
      // The connection was lost and the client discarded its buffer, so these bytes no longer wait either.
    }
    this.#budget.give(bytes);
  }

  #subjectOf(id: NodeId): string {
    return `${this.#prefix}.node.${escapeName(id)}`;
  }
}

function natsProblem(action: string, cause: unknown): CoveyError {
  if (cause instanceof CoveyError) return cause;
  const reason = reasonOf(cause);
  const refused = /permission|maximum subscriptions/i.test(reason);
  const advice = refused ? "Check the user's permissions and limits." : 'Check that the connection is open.';
  return new CoveyError(refused ? 'FORBIDDEN' : 'UNAVAILABLE', `NATS could not ${action} (${reason}). ${advice}`, {
    cause,
  });
}
