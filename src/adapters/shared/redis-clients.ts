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

/** All that the membership engine calls, so a pool of connections will do. */
export type ScriptClient = Pick<IoredisClient, 'status' | 'eval'> | Pick<NodeRedisClient, 'eval'>;

/** What the transport calls on a client of `redis`. Version 4 has `disconnect` where later ones have `destroy`. */
export interface NodeRedisPubSub extends Pick<NodeRedisClient, 'isOpen' | 'publish' | 'subscribe' | 'connect' | 'on'> {
  duplicate(): NodeRedisPubSub;
  destroy?(): unknown;
  disconnect?(): unknown;
}

/** What the transport calls on a client of `ioredis`. */
export interface IoredisPubSub extends Omit<IoredisClient, 'eval' | 'duplicate'> {
  duplicate(): IoredisPubSub;
}

/** All that the transport calls: `publish` and `duplicate` on the client, and the rest on its duplicate. */
export type PubSubClient = IoredisPubSub | NodeRedisPubSub;

/** What sets the Sentinel client of `redis` apart. */
interface SentinelClient {
  getMasterNode(): unknown;
  sendCommand(isReadonly: boolean, command: (string | Buffer)[]): Promise<unknown>;
}

export interface Subscription {
  /** Settles when the first subscription is confirmed or refused. Later ones follow each reconnection. */
  readonly started: Promise<unknown>;
  end(): void;
}

interface Listeners {
  onMessage(message: unknown): void;
  onError(error: unknown): void;
}

export function evaluate(client: ScriptClient, script: string, keys: string[], values: string[]): Promise<unknown> {
  if ('status' in client) return client.eval(script, keys.length, ...keys, ...values);
  return client.eval(script, { keys, arguments: values });
}

/** `message` must be a Buffer: both `ioredis` and `redis` would turn a plain Uint8Array into text. */
export function publish(client: PubSubClient | SentinelClient, channel: string, message: Buffer): Promise<unknown> {
  // The Sentinel client takes PUBLISH for a read and gives it to a replica, whose messages never reach the primary.
  if ('getMasterNode' in client) return client.sendCommand(false, ['PUBLISH', channel, message]);
  return client.publish(channel, message);
}

/** Subscribes on a second connection, since one that subscribes may be barred from other commands. */
export function subscribe(client: PubSubClient, channel: string, listeners: Listeners): Subscription {
  return 'status' in client
    ? subscribeIoredis(client.duplicate(), channel, listeners)
    : subscribeNodeRedis(client.duplicate(), channel, listeners);
}

function subscribeIoredis(twin: IoredisPubSub, channel: string, { onMessage, onError }: Listeners): Subscription {
  let up = false;
  twin.on('error', onError);
  twin.on('messageBuffer', (_, message) => onMessage(message));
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

function subscribeNodeRedis(twin: NodeRedisPubSub, channel: string, { onMessage, onError }: Listeners): Subscription {
  let dialling = true;
  let ended = false;

  async function close(): Promise<void> {
    // Version 4 cannot stop a dial. Closed during one, it would keep the socket and refuse to be closed again.
    if (!ended || !twin.isOpen || (dialling && !twin.destroy)) return;
    try {
      await (twin.destroy ? twin.destroy() : twin.disconnect?.());
    } catch {
      // It had closed by itself.
    }
  }
  function onDialled(): void {
    dialling = false;
    // Version 4 queues its handshake just after 'connect'. If it were closed by then, those commands would reject unheard.
    queueMicrotask(close);
  }

  twin.on('reconnecting', () => {
    dialling = true;
  });
  twin.on('connect', onDialled);
  twin.on('error', onDialled);
  twin.on('error', onError);
  const connected = twin.connect().finally(onDialled);
  const started = connected.then(() => twin.subscribe(channel, onMessage, true));
  started.catch(onError);
  return {
    started,
    end() {
      ended = true;
      void close();
    },
  };
}
