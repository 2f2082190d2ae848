import type { Clock, NodeId } from '../../core/adapters.js';
import { checkMethods } from '../../core/arguments.js';
import { CoveyError, show } from '../../core/errors.js';
import { outsideCalls } from '../../runtime/call-context.js';
import { atMost } from '../../runtime/timeout.js';
import { askServer } from '../shared/deadline.js';
import { type PubSubClient, publish, type RedisClient, type Subscription, subscribe } from '../shared/redis-clients.js';
import { redisProblem } from '../shared/redis-problem.js';
import { BaseTransport, CLOSE_WITHIN_MS, type ClosableTransport } from './base.js';
import { checkBrokerOptions } from './broker-options.js';
import { wrap } from './envelope.js';
import { Liveness, MAX_QUIET_BEATS, SILENCE_MS } from './liveness.js';
import { escapeName } from './names.js';
import { costOf, SendBudget } from './send-budget.js';

export interface RedisTransportOptions {
  /** This node's name, which no other live process may use. */
  id: NodeId;
  /** Begins every channel's name. Default "covey". */
  prefix?: string;
  /** How long to wait for the first subscription. Default 10,000. */
  timeoutMs?: number;
  /** Times the checks of the subscription. Default: `systemClock`. */
  clock?: Clock;
}

/** The frame that a quiet node publishes on its own channel, to learn whether it still hears. */
const PROBE = new TextEncoder().encode('\0covey probe');

/**
 * Carries frames over Redis pub/sub, through a client of `ioredis` or `redis` that you connect and close.
 * It listens on a duplicate of that client, which it replaces if it goes deaf, and closes itself.
 */
export async function redisTransport(
  client: RedisClient | PubSubClient,
  options: RedisTransportOptions,
): Promise<ClosableTransport> {
  checkMethods('the Redis client', client, ['publish', 'duplicate']);
  const { id, prefix, timeoutMs, clock } = checkBrokerOptions('redisTransport', options);
  // Messages arrive in the async context in which the subscribing connection was made.
  const transport = outsideCalls(() => new RedisTransport(client, id, prefix, clock));
  await transport.start(timeoutMs);
  return transport;
}

interface Probing {
  outcome: 'unanswered' | 'published' | 'failed';
}

class RedisTransport extends BaseTransport {
  readonly #client: PubSubClient;
  readonly #prefix: string;
  readonly #liveness: Liveness;
  readonly #probe: Buffer;
  readonly #budget = new SendBudget('Redis', (problem) => this.report(problem));
  #subscription: Subscription;
  #opened = false;
  #lastPublish: Promise<unknown> = Promise.resolve();
  #lastError: unknown;
  #failing = false;
  /** What has become of the latest probe. */
  #probing: Probing = { outcome: 'unanswered' };
  #reportedSilence = false;
  #unconfirmed = 0;
  /** How many beats have found publishes waiting since one was last answered. */
  #stalledBeats = 0;

  constructor(client: PubSubClient, id: NodeId, prefix: string, clock: Clock) {
    super(id);
    this.#client = client;
    this.#prefix = prefix;
    this.#probe = Buffer.from(wrap(id, PROBE));
    this.#liveness = new Liveness(clock, {
      onBeat: (quiet) => (quiet ? void this.#sendProbe() : this.#checkPublishes()),
      onSilence: () => this.#onSilence(),
    });
    this.#subscription = this.#subscribe();
  }

  async start(timeoutMs: number): Promise<void> {
    try {
      await askServer({ server: 'Redis', timeoutMs }, () => this.#subscription.started);
    } catch (error) {
      await this.close();
      throw redisProblem('subscribe', this.#lastError ?? error);
    }
    this.#opened = true;
    outsideCalls(() => this.#liveness.start());
  }

  protected transmit(to: NodeId, frame: Uint8Array): boolean {
    const cost = costOf(frame);
    if (!this.#budget.take(cost)) return false;
    this.#lastPublish = this.#publish(to, Buffer.from(wrap(this.id, frame).buffer), cost).then(
      (published) => published || this.drop(),
    );
    return true;
  }

  protected async release(): Promise<void> {
    this.#liveness.stop();
    this.#subscription.end();
    await atMost(CLOSE_WITHIN_MS, this.#lastPublish);
  }

  #subscribe(): Subscription {
    const channel = this.#channelOf(this.id);
    const source = `the Redis channel ${show(channel)}`;
    const subscription = subscribe(this.#client, channel, {
      onMessage: (message) => {
        this.#liveness.heard();
        this.#reportedSilence = false;
        if (!(message instanceof Uint8Array)) this.deliverWrapped(message, source);
        // The frame is copied, because a client may reuse its buffer for the next reply.
        else if (!this.#probe.equals(message)) this.deliverWrapped(new Uint8Array(message), source);
      },
      onError: (error) => {
        this.#lastError = error;
        // While opening, the error goes to the caller. A subscription that was replaced fails because we closed it.
        if (this.#opened && subscription === this.#subscription) {
          this.report(redisProblem('keep the subscription', error));
        }
      },
    });
    // A refusal also reaches `onError`, and only the first subscription is waited for.
    subscription.started.catch(() => {});
    return subscription;
  }

  async #sendProbe(): Promise<void> {
    const probing: Probing = { outcome: 'unanswered' };
    this.#probing = probing;
    const cost = costOf(this.#probe);
    if (!this.#budget.take(cost)) return;
    probing.outcome = (await this.#publish(this.id, this.#probe, cost)) ? 'published' : 'failed';
  }

  /** A node that hears its peers sends no probes, yet the connection on which it publishes may hang by itself. */
  #checkPublishes(): void {
    if (this.#unconfirmed === 0 || ++this.#stalledBeats !== MAX_QUIET_BEATS + 1) return;
    const advice = 'Check that the client runs no blocking command, and has a socket timeout.';
    const text = `Redis has confirmed no publish for ${SILENCE_MS} ms, though the subscription hears. ${advice}`;
    this.report(new CoveyError('UNAVAILABLE', text));
  }

  // A subscribing connection never writes, so it cannot tell that its server has hung or been replaced in a failover.
  // Nor does a client subscribe again after a refusal, or once it has given up reconnecting. A new duplicate cures all.
  #onSilence(): void {
    const { outcome } = this.#probing;
    if (outcome === 'published') {
      const deaf = this.#subscription;
      this.#subscription = this.#subscribe();
      deaf.end();
    }
    if (outcome === 'failed' || this.#reportedSilence) return;
    this.#reportedSilence = true;
    const text =
      outcome === 'published'
        ? `Redis takes messages, but the subscription has heard none for ${SILENCE_MS} ms. Subscribing again.`
        : `Redis has not answered for ${SILENCE_MS} ms. Check that it is up, and that the client has a socket timeout.`;
    this.report(new CoveyError('UNAVAILABLE', text));
  }

  /** Returns whether Redis took the message, and gives its `cost` back to the budget. */
  async #publish(to: NodeId, message: Buffer, cost: number): Promise<boolean> {
    this.#unconfirmed++;
    try {
      await publish(this.#client, this.#channelOf(to), message);
      this.#failing = false;
    } catch (error) {
      if (!this.#failing) this.report(redisProblem('publish', error));
      this.#failing = true;
    }
    this.#unconfirmed--;
    this.#stalledBeats = 0;
    this.#budget.give(cost);
    return !this.#failing;
  }

  #channelOf(id: NodeId): string {
    return `${this.#prefix}:node:${escapeName(id)}`;
  }
}
