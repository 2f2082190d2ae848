import http, { type IncomingHttpHeaders, type IncomingMessage, type OutgoingHttpHeaders } from 'node:http';
import https from 'node:https';
import { collectBytes } from '../../../core/bytes.js';
import { CoveyError, reasonOf } from '../../../core/errors.js';
import { onAbort, Watchdog } from '../../../runtime/timeout.js';
import { errnoOf } from '../../shared/file-system/errno.js';
import { namesBelow, resolveLink } from '../../shared/url-paths.js';
import type { ServerAddress } from '../remote/server-address.js';
import { codingsOf, decoded } from './content-coding.js';

const MAX_REDIRECTS = 5;
const MAX_IDLE_SOCKETS = 16;
const MAX_TEXT_BYTES = 64 * 1024 * 1024;
const REDIRECTS = [301, 302, 303, 307, 308];
const PERMANENT_REDIRECTS = [301, 308];
const READING_METHODS = ['GET', 'HEAD', 'PROPFIND'];

interface Request {
  method: string;
  url: URL;
  headers?: OutgoingHttpHeaders;
  body?: Uint8Array | string;
  signal?: AbortSignal | undefined;
  /** A load balancer may then pick another server. */
  newConnection?: boolean | undefined;
}

/** A redirect that was followed. */
export interface Hop {
  readonly isPermanent: boolean;
  readonly headers: IncomingHttpHeaders;
}

/** A response whose body is unread. Call one of its methods, or the connection stays in use. */
export interface Reply {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  /** The URL that answered, after redirects. */
  readonly url: URL;
  /** Whether it redirects to the same path with a slash added, which is how servers say "a directory". */
  readonly addsSlash: boolean;
  /** Undefined if no redirect was followed. `permanent` if all of them were. */
  readonly redirect: 'permanent' | 'temporary' | undefined;
  readonly hops: readonly Hop[];
  /** The body as it comes. */
  chunks(): AsyncGenerator<Uint8Array>;
  /** The body of a listing, without its content coding. */
  bytes(): Promise<Uint8Array>;
  text(): Promise<string>;
  discard(): void;
  /** Discards the body, and gives the error for a status that the caller cannot use. */
  refusal(): CoveyError;
  /** Discards the body, and gives the error for a reply that is not about `asked`. */
  otherPage(asked: URL): CoveyError;
}

/** Sends one origin's requests. It uses node:http, because `fetch` decompresses a file that has a content encoding. */
export class HttpClient {
  readonly #address: ServerAddress;
  readonly #plain = new http.Agent({ keepAlive: true, maxFreeSockets: MAX_IDLE_SOCKETS });
  readonly #secure = new https.Agent({ keepAlive: true, maxFreeSockets: MAX_IDLE_SOCKETS });

  constructor(address: ServerAddress) {
    this.#address = address;
  }

  async send(request: Request): Promise<Reply> {
    let { url } = request;
    // After a redirect to another host, that host chooses the next URL. So credentials stay off even if it leads back.
    let atHome = true;
    let redirect: Reply['redirect'];
    const hops: Hop[] = [];
    while (hops.length <= MAX_REDIRECTS) {
      atHome &&= url.origin === this.#address.base.origin;
      const message = await this.#exchange({ ...request, url }, atHome);
      const { location } = message.headers;
      const next = location && REDIRECTS.includes(message.statusCode ?? 0) ? resolveLink(location, url) : undefined;
      const addsSlash =
        !!next?.pathname.endsWith('/') && !url.href.endsWith('/') && namesBelow(url, next)?.length === 0;
      const reply = this.#reply({ ...request, url }, message, { addsSlash, redirect, hops });
      if (!next || addsSlash || !mayFollow(request.method, url, next)) return reply;
      reply.discard();
      const isPermanent = PERMANENT_REDIRECTS.includes(reply.status);
      hops.push({ isPermanent, headers: reply.headers });
      redirect = isPermanent ? (redirect ?? 'permanent') : 'temporary';
      url = Object.assign(next, { username: '', password: '' });
    }
    throw new CoveyError('UNAVAILABLE', `${shown(request.url)} redirects more than ${MAX_REDIRECTS} times.`);
  }

  #exchange(request: Request, atHome: boolean): Promise<IncomingMessage> {
    const { method, url, body, signal } = request;
    const { login, tls, timeoutMs } = this.#address;
    const secure = url.protocol === 'https:';
    // A server may close an idle connection just as we reuse it. A read can then be sent again, but a change might run
    // twice, so it always gets a new connection.
    const repeatable = READING_METHODS.includes(method);
    signal?.throwIfAborted();
    return new Promise((resolve, reject) => {
      const outgoing = (secure ? https : http).request(url, {
        ...(atHome ? tls : { ca: Reflect.get(tls, 'ca') }),
        method,
        headers: { 'user-agent': 'covey', 'accept-encoding': 'identity', ...request.headers },
        auth: atHome && login ? `${login.user}:${login.password}` : undefined,
        agent: repeatable && !request.newConnection && (secure ? this.#secure : this.#plain),
        timeout: timeoutMs,
      });
      let answered = false;
      const stopListening = onAbort(signal, () => outgoing.destroy(new Error('aborted')));
      outgoing.once('close', stopListening);
      outgoing.on('timeout', () => answered || outgoing.destroy(new Error(`silent for ${timeoutMs} ms`)));
      outgoing.on('error', (error) => {
        if (answered) return;
        answered = true;
        if (signal?.aborted) reject(signal.reason);
        else if (outgoing.reusedSocket && errnoOf(error) === 'ECONNRESET') resolve(this.#exchange(request, atHome));
        else reject(unreachable(url, error));
      });
      outgoing.once('response', (message) => {
        answered = true;
        resolve(message);
      });
      outgoing.end(body);
    });
  }

  #reply(
    { method, url, signal }: Request,
    message: IncomingMessage,
    route: Pick<Reply, 'addsSlash' | 'redirect' | 'hops'>,
  ): Reply {
    const { timeoutMs } = this.#address;
    const status = message.statusCode ?? 0;
    const discard = (): void => void (message.complete ? message.resume() : message.destroy());

    async function* chunks(): AsyncGenerator<Uint8Array> {
      // Only time spent waiting for the server counts, not time that the reader takes.
      const watchdog = new Watchdog({ limitMs: timeoutMs, timeout: () => new Error(`silent for ${timeoutMs} ms`) });
      const source: AsyncIterator<Uint8Array> = message[Symbol.asyncIterator]();
      try {
        for (;;) {
          const { done, value } = await watchdog.wait(() => source.next());
          if (done) return;
          yield value;
        }
      } catch (error) {
        throw signal?.aborted ? signal.reason : unreachable(url, error);
      } finally {
        // This closes the connection only if the body is unfinished.
        message.destroy();
      }
    }

    async function bytes(): Promise<Uint8Array> {
      try {
        return await collectBytes(limited(decoded(chunks(), codingsOf(message.headers), shown(url)), url));
      } catch (error) {
        throw signal?.aborted ? signal.reason : error;
      }
    }

    return {
      status,
      headers: message.headers,
      url,
      ...route,
      chunks,
      bytes,
      discard,
      text: async () => new TextDecoder().decode(await bytes()),
      otherPage(asked) {
        discard();
        const answer = route.redirect ? `redirects to ${shown(url)}, which is` : 'is answered with';
        return new CoveyError('UNAVAILABLE', `${shown(asked)} ${answer} some other page, such as a login or a notice.`);
      },
      refusal() {
        discard();
        const answer = `${shown(url)} answered ${method} with ${status} ${http.STATUS_CODES[status] ?? ''}`.trim();
        if (status === 401) return new CoveyError('FORBIDDEN', `${answer}. Check the user and password.`);
        if (status === 403) return new CoveyError('FORBIDDEN', `${answer}. Check what the server permits.`);
        return new CoveyError('UNAVAILABLE', `${answer}. Check the URL and the server's log.`);
      },
    };
  }
}

function mayFollow(method: string, from: URL, to: URL): boolean {
  if (!READING_METHODS.includes(method)) return false;
  return to.protocol === 'https:' || (to.protocol === 'http:' && from.protocol === 'http:');
}

async function* limited(chunks: AsyncIterable<Uint8Array>, url: URL): AsyncGenerator<Uint8Array> {
  let size = 0;
  for await (const chunk of chunks) {
    size += chunk.length;
    if (size > MAX_TEXT_BYTES) {
      throw new CoveyError('TOO_LARGE', `the listing at ${shown(url)} is over the limit of ${MAX_TEXT_BYTES} bytes.`);
    }
    yield chunk;
  }
}

function unreachable(url: URL, cause: unknown): CoveyError {
  const reason = reasonOf(cause) || errnoOf(cause);
  return new CoveyError('UNAVAILABLE', `the connection for ${shown(url)} failed (${reason}).`, { cause });
}

/** A URL for an error message. It leaves out the query, which after a redirect often holds a signature. */
function shown(url: URL): string {
  return url.origin + url.pathname;
}
