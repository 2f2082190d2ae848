import type { NodeId } from '../../core/adapters.js';
import { checkInteger, checkMethods, checkOptions, invalid } from '../../core/arguments.js';
import { CoveyError, reasonOf } from '../../core/errors.js';
import { atMost } from '../../runtime/timeout.js';
import { askServer } from '../shared/deadline.js';
import { BaseTransport, CLOSE_WITHIN_MS, type ClosableTransport, MAX_FRAME_BYTES } from './base.js';
import { MAX_ENVELOPE_BYTES, wrap } from './envelope.js';
import { checkId, escapeName } from './names.js';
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
}

export interface NatsTransportOptions {
  /** This node's name, which no other live process may use. */
  id: NodeId;
  /** Begins every subject. Default "covey". */
  prefix?: string;
  /** How long to wait for the subscription. Default 10,000. */
  timeoutMs?: number;
}

/** NATS does not acknowledge a publish, so after this many bytes the transport flushes to learn that they have left. */
const FLUSH_EVERY_BYTES = 256 * 1024;

/** Carries frames over core NATS, through a connection that you open and close. */
export async function natsTransport(client: NatsClient, options: NatsTransportOptions): Promise<ClosableTransport> {
  checkMethods('the NATS connection', client, ['publish', 'subscribe', 'flush']);
  checkOptions('natsTransport', options, ['id', 'prefix', 'timeoutMs']);
  const timeoutMs = checkInteger('timeoutMs', options.timeoutMs ?? 10_000, 1);
  const prefix = checkId('prefix', options.prefix ?? 'covey');
  if (!/^[\w-]+(\.[\w-]+)*$/.test(prefix)) throw invalid('prefix', 'words joined by dots, as in "shop.covey"', prefix);
  const maxPayload = client.info?.max_payload ?? MAX_FRAME_BYTES;
  checkInteger("the NATS server's max_payload", maxPayload, 512 + MAX_ENVELOPE_BYTES);

  const maxFrameBytes = Math.min(MAX_FRAME_BYTES, maxPayload - MAX_ENVELOPE_BYTES);
  const transport = new NatsTransport(client, checkId('id', options.id), prefix, maxFrameBytes);
  await transport.start(timeoutMs);
  return transport;
}

class NatsTransport extends BaseTransport {
  readonly #client: NatsClient;
  readonly #prefix: string;
  readonly #budget = new SendBudget('the NATS server', (problem) => this.report(problem));
  #subscription: { unsubscribe(): void } | undefined;
  #refusal: Error | undefined;
  #unflushedBytes = 0;
  #failing = false;

  constructor(client: NatsClient, id: NodeId, prefix: string, maxFrameBytes: number) {
    super(id, maxFrameBytes);
    this.#client = client;
    this.#prefix = prefix;
  }

  async start(timeoutMs: number): Promise<void> {
    const subject = this.#subjectOf(this.id);
    const source = `the NATS subject ${subject}`;
    try {
      this.#subscription = this.#client.subscribe(subject, {
        callback: (error, message): undefined => {
          // The copy keeps a frame out of the client's parsing buffer.
          if (!error) return void this.deliverWrapped(new Uint8Array(message.data), source);
          this.#refusal = error;
          this.report(natsProblem('subscribe', error));
        },
      });
      await askServer({ server: 'NATS', timeoutMs }, () => this.#client.flush());
      if (this.#refusal) throw this.#refusal;
    } catch (error) {
      await this.close();
      throw natsProblem('subscribe', error);
    }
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
    this.#subscription?.unsubscribe();
    await atMost(CLOSE_WITHIN_MS, this.#flush());
  }

  async #flush(): Promise<void> {
    const bytes = this.#unflushedBytes;
    this.#unflushedBytes = 0;
    try {
      await this.#client.flush();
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
  const refused = /permission/i.test(reason);
  const advice = refused ? "Check the user's permissions." : 'Check that the connection is open.';
  return new CoveyError(refused ? 'FORBIDDEN' : 'UNAVAILABLE', `NATS could not ${action} (${reason}). ${advice}`, {
    cause,
  });
}
