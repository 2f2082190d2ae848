import http, { type IncomingMessage, type ServerResponse } from 'node:http';
import https from 'node:https';
import { checkOptions } from '../../../core/arguments.js';
import { CoveyError, reasonOf } from '../../../core/errors.js';
import type { Origin } from '../../../core/storage.js';
import { bindContext, outsideCalls } from '../../../runtime/call-context.js';
import { Access } from '../access.js';
import { type Front, LISTEN_OPTIONS, type ListenOptions, listen } from '../listening.js';
import { type FrontOptions, SERVER_OPTIONS, serverSettings } from '../settings.js';
import { Exchange } from './exchange.js';

export interface HttpHandlerOptions extends FrontOptions {
  /** Passwords by user name, of those who may refresh and purge an edge's paths. Default: nobody may. */
  operators?: Readonly<Record<string, string>>;
}

export interface HttpFrontOptions extends HttpHandlerOptions, ListenOptions {
  /** Options of `node:tls`, with `key` and `cert`, to serve HTTPS. */
  tls?: object;
}

/** Serves `origin`, read-only, as a request listener for `node:http`, `node:https` or a framework built on them. */
export function httpHandler(
  origin: Origin,
  options: HttpHandlerOptions = {},
): (request: IncomingMessage, response: ServerResponse) => void {
  checkOptions('httpHandler', options, [...SERVER_OPTIONS, 'operators']);
  const operators = options.operators === undefined ? undefined : new Access({ users: options.operators }, 'operators');
  const settings = { ...serverSettings(origin, options), operators };
  return (request, response) => {
    const start = bindContext(
      () => void new Exchange(settings, request, response).run().catch(() => response.destroy()),
    );
    // A pipelined request has no socket until the responses before it are done, and so gets no 'close' if the client
    // leaves. It waits, or it could open a body that nothing would ever close.
    if (response.socket) start();
    else response.once('socket', start);
  };
}

/** Serves `origin` over HTTP on a port of its own, by default on loopback. */
export async function serveHttp(origin: Origin, options: HttpFrontOptions = {}): Promise<Front> {
  checkOptions('serveHttp', options, [...SERVER_OPTIONS, ...LISTEN_OPTIONS, 'operators', 'tls']);
  const { host, port, maxClients, tls, ...rest } = options;
  const server = tls === undefined ? http.createServer() : secureServer(tls);
  const handle = httpHandler(origin, rest);
  // Each request gets a fresh async context. Otherwise one `enterWith` would last as long as a kept-alive connection.
  server.on('request', (request, response) => outsideCalls(() => handle(request, response)));
  return listen(server, tls === undefined ? 'http' : 'https', { host, port, maxClients });
}

function secureServer(tls: https.ServerOptions): https.Server {
  try {
    if (!tls.pfx && !(tls.key && tls.cert)) throw new Error('no key and cert, nor a pfx');
    return https.createServer(tls);
  } catch (cause) {
    throw new CoveyError('INVALID_ARGUMENT', `tls cannot be used (${reasonOf(cause)}). Give PEM text.`, { cause });
  }
}
