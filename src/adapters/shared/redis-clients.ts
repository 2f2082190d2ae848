import { checkMethods } from '../../core/arguments.js';
import { CoveyError, reasonOf } from '../../core/errors.js';

/** What Covey calls on a client of the `ioredis` package. */
export interface IoredisClient {
  readonly status: string;
  eval(script: string, keyCount: number, ...keysAndArguments: string[]): Promise<unknown>;
  publish(channel: string, message: Buffer): Promise<unknown>;
  subscribe(channel: string): Promise<unknown>;
  duplicate(): IoredisClient;
  connect(): Promise<unknown>;
  disconnect(): void;
  on(event: string, listener: (...values: unknown[]) => void): unknown;
}

/** What Covey calls on a client of the `redis` package. */
export interface NodeRedisClient {
  readonly isOpen: boolean;
  eval(script: string, options: { keys: string[]; arguments: string[] }): Promise<unknown>;
  publish(channel: string, message: Buffer): Promise<unknown>;
  subscribe(channel: string, listener: (message: Buffer) => void, asBuffers: true): Promise<unknown>;
  duplicate(): NodeRedisClient;
  connect(): Promise<unknown>;
  destroy(): unknown;
  on(event: string, listener: (...values: unknown[]) => void): unknown;
}

export type RedisClient = IoredisClient | NodeRedisClient;

export interface Subscription {
  /** Settles when the first subscription is confirmed or refused. Later ones follow each reconnection. */
  readonly started: Promise<unknown>;
  end(): void;
}

export function checkClient(client: RedisClient): RedisClient {
  return checkMethods('the Redis client', client, ['eval', 'publish', 'duplicate']);
}

export function evaluate(client: RedisClient, script: string, keys: string[], values: string[]): Promise<unknown> {
  if ('status' in client) return client.eval(script, keys.length, ...keys, ...values);
  return client.eval(script, { keys, arguments: values });
}

/** Subscribes on a second connection, since one that subscribes may be barred from other commands. */
export function subscribe(
  client: RedisClient,
  channel: string,
  onMessage: (message: unknown) => void,
  onError: (error: unknown) => void,
): Subscription {
  if ('status' in client) {
    const twin = client.duplicate();
    twin.on('error', onError);
    twin.on('messageBuffer', (_, message) => onMessage(message));
    let up = false;
    // We subscribe on every 'ready', since the user's options may have turned off the offline queue or resubscription.
    const started = new Promise((resolve, reject) => {
      twin.on('ready', () => {
        const subscribed = twin.subscribe(channel);
        subscribed.then(resolve, reject);
        subscribed.catch(onError);
        up = true;
      });
    });
    // ioredis emits no error when the server closes the connection.
    twin.on('close', () => {
      if (up) onError(new Error('the connection closed'));
      up = false;
    });
    if (twin.status === 'wait') twin.connect().catch(onError);
    return { started, end: () => twin.disconnect() };
  }
  const twin = client.duplicate();
  twin.on('error', onError);
  return {
    started: twin.connect().then(() => twin.subscribe(channel, onMessage, true)),
    end: () => void (twin.isOpen && twin.destroy()),
  };
}

export function redisProblem(action: string, cause: unknown): CoveyError {
  if (cause instanceof CoveyError) return cause;
  const reason = reasonOf(cause);
  const refused = /^(NOAUTH|NOPERM|WRONGPASS)|can't (run|access)/.test(reason);
  const advice = refused ? "Check the client's credentials and its ACL." : 'Check that it is connected to a primary.';
  return new CoveyError(refused ? 'FORBIDDEN' : 'UNAVAILABLE', `Redis could not ${action} (${reason}). ${advice}`, {
    cause,
  });
}
