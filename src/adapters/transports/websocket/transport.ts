import type { Clock, NodeId } from '../../../core/adapters.js';
import { checkMethods, checkOptions } from '../../../core/arguments.js';
import { CoveyError } from '../../../core/errors.js';
import { outsideCalls } from '../../../runtime/call-context.js';
import { systemClock } from '../../../runtime/system-clock.js';
import type { ClosableTransport } from '../base.js';
import { checkId, checkSecret } from '../names.js';
import { type ClientSocket, RelayClient } from './client.js';
import { isLoopbackName } from './protocol.js';

export interface WebSocketTransportOptions {
  /** The relay's ws: or wss: URL. */
  url: string;
  /** This node's name, which no other client of the relay may use. */
  id: NodeId;
  /** Shown to the relay. A function is asked afresh for each connection. */
  token?: string | (() => string | Promise<string>);
  /** Lets the token travel unencrypted, over ws: to another machine. */
  allowPlaintext?: boolean;
  /** Default: the platform's. Node 20 has none, so pass that of the `ws` package. */
  WebSocket?: new (
    url: string,
  ) => ClientSocket;
  /** Times heartbeats and reconnection. Default: `systemClock`. */
  clock?: Clock;
}

/**
 * Carries frames through a `webSocketRelay`, from a browser or from Node. It rejects if the relay refuses it. If the
 * relay is merely unreachable, it resolves and keeps trying, so that an application can start offline.
 */
export async function webSocketTransport(options: WebSocketTransportOptions): Promise<ClosableTransport> {
  checkOptions('webSocketTransport', options, ['url', 'id', 'token', 'allowPlaintext', 'WebSocket', 'clock']);
  const { token, WebSocket: Socket = globalThis.WebSocket } = options;
  const url = checkUrl(options);
  if (token !== undefined && typeof token !== 'function') checkSecret('token', token);
  if (typeof Socket !== 'function') {
    throw new CoveyError('INVALID_ARGUMENT', 'there is no WebSocket class here. Pass the one of "ws" as WebSocket.');
  }
  // The socket and its reconnections outlive this call, and must not keep its async context.
  const client = outsideCalls(
    () =>
      new RelayClient({
        id: checkId('id', options.id),
        relay: `the relay at ${url.origin}`,
        clock: checkMethods('clock', options.clock ?? systemClock, ['setTimer']),
        open: () => new Socket(url.href),
        token: typeof token === 'function' ? token : () => token,
      }),
  );
  const problem = await client.firstAttempt;
  if (!problem) return client;
  await client.close();
  throw problem;
}

function checkUrl({ url: text, token, allowPlaintext }: WebSocketTransportOptions): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !/^wss?:$/.test(url.protocol)) {
    throw new CoveyError('INVALID_ARGUMENT', 'url must be a URL that begins with ws:// or wss://.');
  }
  if (token !== undefined && url.protocol === 'ws:' && !isLoopbackName(url.hostname) && allowPlaintext !== true) {
    const advice = 'Use wss:, or set allowPlaintext on a network that you trust.';
    throw new CoveyError('INVALID_ARGUMENT', `the token would travel unencrypted to ${url.origin}. ${advice}`);
  }
  return url;
}
