import type { NodeId } from '../../core/adapters.js';
import { checkInteger, checkOptions } from '../../core/arguments.js';
import { show } from '../../core/errors.js';
import { outsideCalls } from '../../runtime/call-context.js';
import { atMost } from '../../runtime/timeout.js';
import { askServer } from '../shared/deadline.js';
import { checkClient, type RedisClient, redisProblem, type Subscription, subscribe } from '../shared/redis-clients.js';
import { BaseTransport, CLOSE_WITHIN_MS, type ClosableTransport } from './base.js';
import { wrap } from './envelope.js';
import { checkId, escapeName } from './names.js';
import { costOf, SendBudget } from './send-budget.js';

export interface RedisTransportOptions {
  /** This node's name, which no other live process may use. */
  id: NodeId;
  /** Begins every channel's name. Default "covey". */
  prefix?: string;
  /** How long to wait for the first subscription. Default 10,000. */
  timeoutMs?: number;
}

/**
 * Carries frames over Redis pub/sub, through a client of `ioredis` or `redis` that you connect and close.
 * It listens on a duplicate of that client, which it closes itself.
 */
export async function redisTransport(client: RedisClient, options: RedisTransportOptions): Promise<ClosableTransport> {
  checkClient(client);
  checkOptions('redisTransport', options, ['id', 'prefix', 'timeoutMs']);
  const timeoutMs = checkInteger('timeoutMs', options.timeoutMs ?? 10_000, 1);
  const id = checkId('id', options.id);
  const prefix = checkId('prefix', options.prefix ?? 'covey');
  // Messages arrive in the async context in which the subscribing connection was made.
  const transport = outsideCalls(() => new RedisTransport(client, id, prefix));
  await transport.start(timeoutMs);
  return transport;
}

class RedisTransport extends BaseTransport {
  readonly #client: RedisClient;
  readonly #prefix: string;
  readonly #subscription: Subscription;
  readonly #budget = new SendBudget('Redis', (problem) => this.report(problem));
  #lastPublish: Promise<unknown> = Promise.resolve();
  #lastError: unknown;
  #failing = false;

  constructor(client: RedisClient, id: NodeId, prefix: string) {
    super(id);
    this.#client = client;
    this.#prefix = prefix;
    const channel = this.#channelOf(id);
    const source = `the Redis channel ${show(channel)}`;
    this.#subscription = subscribe(
      client,
      channel,
      // The frame is copied, because a client may reuse its buffer for the next reply.
      (message) => this.deliverWrapped(message instanceof Uint8Array ? new Uint8Array(message) : message, source),
      (error) => {
        this.#lastError = error;
        this.report(redisProblem('keep the subscription', error));
      },
    );
  }

  async start(timeoutMs: number): Promise<void> {
    try {
      await askServer({ server: 'Redis', timeoutMs }, () => this.#subscription.started);
    } catch (error) {
      await this.close();
      throw redisProblem('subscribe', this.#lastError ?? error);
    }
  }

  protected transmit(to: NodeId, frame: Uint8Array): boolean {
    const cost = costOf(frame);
    if (!this.#budget.take(cost)) return false;
    this.#lastPublish = this.#publish(to, frame).then(() => this.#budget.give(cost));
    return true;
  }

  protected async release(): Promise<void> {
    this.#subscription.end();
    await atMost(CLOSE_WITHIN_MS, this.#lastPublish);
  }

  async #publish(to: NodeId, frame: Uint8Array): Promise<void> {
    try {
      // It must be a Buffer: both `ioredis` and `redis` would turn a plain Uint8Array into text.
      await this.#client.publish(this.#channelOf(to), Buffer.from(wrap(this.id, frame).buffer));
      this.#failing = false;
    } catch (error) {
      this.drop(this.#failing ? undefined : redisProblem('publish', error));
      this.#failing = true;
    }
  }

  #channelOf(id: NodeId): string {
    return `${this.#prefix}:node:${escapeName(id)}`;
  }
}
