import { type IncomingMessage, type OutgoingHttpHeaders, type ServerResponse, STATUS_CODES } from 'node:http';
import { lookup } from 'mrmime';
import { cancelStream } from '../../../core/bytes.js';
import { CoveyError, show } from '../../../core/errors.js';
import { isPath, nameOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { bindContext } from '../../../runtime/call-context.js';
import { errnoOf } from '../../shared/file-system/errno.js';
import { exactly } from '../../shared/spans.js';
import { encodeName, namesOf } from '../../shared/url-paths.js';
import { plainAddress } from '../access.js';
import { clientLeft, clientStalled, dateOf, inChunks, inListingOrder, send } from '../sending.js';
import type { ServerSettings } from '../settings.js';
import { type Answer, answerFor, etagOf } from './conditions.js';
import { indexPage, jsonIndex } from './index-page.js';

const MAX_ATTEMPTS = 3;
const JSON_TYPE = 'application/json; charset=utf-8';
const STATUS_OF_CODE = new Map([
  ['NOT_FOUND', 404],
  ['FORBIDDEN', 403],
  ['TIMEOUT', 504],
  ['CORRUPT', 502],
]);

/** One request to the HTTP server, from its access checks to its line in the log. */
export class Exchange {
  readonly #settings: ServerSettings;
  readonly #request: IncomingMessage;
  readonly #response: ServerResponse;
  readonly #ended = new AbortController();
  readonly #call = { signal: this.#ended.signal };
  #user: string | undefined;
  #bytes = 0;

  constructor(settings: ServerSettings, request: IncomingMessage, response: ServerResponse) {
    this.#settings = settings;
    this.#request = request;
    this.#response = response;
  }

  async run(): Promise<void> {
    const response = this.#response;
    const { method = '', url: path = '', socket } = this.#request;
    const address = plainAddress(socket.remoteAddress ?? '');
    response.once(
      'close',
      bindContext(() => response.writableFinished || this.#ended.abort(clientLeft())),
    );
    response.setTimeout(
      this.#settings.stallMs,
      bindContext(() => {
        // With nothing buffered, we are waiting for the origin and not for the client. The origin has its own timeout.
        if (response.writableLength === 0) return;
        this.#ended.abort(clientStalled(this.#settings.stallMs));
        response.destroy();
      }),
    );
    const error = await this.#answer().catch((thrown: unknown) => this.#fail(thrown));
    const status = response.statusCode;
    this.#settings.record({ address, user: this.#user, method, path, status, bytes: this.#bytes, error });
  }

  async #answer(): Promise<void> {
    const { method, url = '', socket } = this.#request;
    const { origin, access } = this.#settings;
    if (!access.admits(socket.remoteAddress)) return this.#plain(403);
    if (!this.#logIn()) return this.#plain(401, { 'www-authenticate': 'Basic realm="mirror", charset="UTF-8"' });
    if (method !== 'GET' && method !== 'HEAD') return this.#plain(405, { allow: 'GET, HEAD' });

    // Not `new URL`, which would resolve ".." and take a backslash for a slash.
    const [, pathname = '', search = ''] = /^(?:https?:\/\/[^/]*)?(\/[^?]*)(\?.*)?$/i.exec(url) ?? [];
    const path = `/${namesOf(pathname)?.join('/') ?? '..'}`;
    if (pathname === '' || !isPath(path)) return this.#plain(400);
    const query = new URLSearchParams(search);
    if (path === '/' && query.has('edges')) return this.#json(origin.edges?.() ?? []);
    if (path === '/' && query.has('status')) return this.#json(origin.status?.() ?? {});

    const info = await origin.stat(path, this.#call);
    if (!info || (info.kind === 'file' && pathname.endsWith('/'))) return this.#plain(404);
    if (info.kind === 'file') return this.#file(info);
    if (pathname.endsWith('/')) return this.#directory(path, query);
    // Relative, so that it holds behind a proxy or a router that strips a prefix.
    return this.#plain(301, { location: `${encodeName(nameOf(path))}/${query.size > 0 ? `?${query}` : ''}` });
  }

  #logIn(): boolean {
    if (!this.#settings.access.needsLogin) return true;
    const encoded = /^Basic +(\S+)$/i.exec(this.#request.headers.authorization ?? '')?.[1];
    const [user = '', ...rest] = Buffer.from(encoded ?? '', 'base64')
      .toString()
      .split(':');
    if (this.#settings.access.accepts(user, rest.join(':'))) this.#user = user;
    return this.#user !== undefined;
  }

  async #directory(path: string, query: URLSearchParams): Promise<void> {
    const infos = inListingOrder(await this.#settings.origin.list(path, this.#call));
    const { accept = '' } = this.#request.headers;
    const json =
      query.get('format') === 'json' || (accept.includes('application/json') && !accept.includes('text/html'));
    this.#head(200, {
      'content-type': json ? JSON_TYPE : 'text/html; charset=utf-8',
      'content-security-policy': "default-src 'none'; style-src 'unsafe-inline'",
      vary: 'accept',
    });
    if (this.#request.method === 'GET') {
      const lines = json ? jsonIndex(infos) : indexPage(path, infos, this.#settings.isStale());
      await send(inChunks(lines), { stream: this.#response, ...this.#call });
    }
    this.#response.end();
  }

  /**
   * Sends a file. If it changes between `stat` and `read`, the conditions and range are evaluated again, so that the
   * headers always describe the version that is sent.
   */
  async #file(lookedUp: FileInfo): Promise<void> {
    let info = lookedUp;
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const answer = answerFor(this.#request, info);
      if (!('start' in answer)) return this.#unsent(info, answer.status);
      if (this.#request.method === 'HEAD') return void this.#fileHead(info, answer).end();
      const range = answer.status === 206 ? { start: answer.start, end: answer.end } : {};
      const file = await this.#settings.origin.read(info.path, { ...this.#call, ...range });
      if (!file) return this.#plain(404);
      info = file.info;
      const final = answerFor(this.#request, info);
      const fits = answer.status === 200 ? final.status === 200 : JSON.stringify(final) === JSON.stringify(answer);
      if (fits && 'start' in final) return this.#body(info, final, file.body);
      cancelStream(file.body[Symbol.asyncIterator]());
    }
    throw new CoveyError('UNAVAILABLE', `${show(info.path)} keeps changing.`);
  }

  async #body(
    info: FileInfo,
    answer: Extract<Answer, { start: number }>,
    body: AsyncIterable<Uint8Array>,
  ): Promise<void> {
    // The headers wait for the first chunk, so that a failure before it can still get an error status.
    const sending = (bytes: number): void => {
      if (!this.#response.headersSent) this.#fileHead(info, answer);
      this.#bytes += bytes;
    };
    await send(exactly(body, answer.end - answer.start, info.path), { stream: this.#response, ...this.#call, sending });
    sending(0);
    this.#response.end();
  }

  #fileHead(info: FileInfo, { status, start, end }: Extract<Answer, { start: number }>): ServerResponse {
    const type = mediaTypeOf(info.path);
    return this.#head(status, {
      ...validatorsOf(info),
      ...(status === 206 && { 'content-range': `bytes ${start}-${end - 1}/${info.size}` }),
      'content-length': end - start,
      'content-type': type,
      'accept-ranges': 'bytes',
      // A mirrored page may run its scripts, but not with this site's cookies or login.
      ...(/html|xml/.test(type) && { 'content-security-policy': 'sandbox allow-scripts' }),
    });
  }

  #unsent(info: FileInfo, status: number): void {
    if (status === 304) this.#head(status, validatorsOf(info)).end();
    else this.#plain(status, status === 416 ? { 'content-range': `bytes */${info.size}` } : {});
  }

  #fail(error: unknown): unknown {
    const { aborted, reason } = this.#ended.signal;
    this.#ended.abort(error);
    // The status can no longer change. Closing short of the promised content length is an error that every client sees.
    if (this.#response.headersSent) this.#response.destroy();
    else if (aborted) this.#response.statusCode = 499;
    else this.#plain(STATUS_OF_CODE.get(errnoOf(error) ?? '') ?? 503);
    return aborted ? reason : error;
  }

  #json(value: unknown): void {
    this.#head(200, { 'content-type': JSON_TYPE }).end(`${JSON.stringify(value, undefined, 2)}\n`);
  }

  #plain(status: number, headers: OutgoingHttpHeaders = {}): void {
    const text = `${status} ${STATUS_CODES[status]}\n`;
    const retry = status === 503 && { 'retry-after': '5' };
    this.#head(status, { ...headers, ...retry, 'content-type': 'text/plain', 'content-length': text.length }).end(text);
  }

  #head(status: number, headers: OutgoingHttpHeaders): ServerResponse {
    const stale = this.#settings.isStale() && { 'covey-stale': 'true' };
    const fixed = { 'cache-control': 'no-cache', 'x-content-type-options': 'nosniff' };
    return this.#response.writeHead(status, { ...fixed, ...stale, ...headers });
  }
}

function validatorsOf(info: FileInfo): OutgoingHttpHeaders {
  return { etag: etagOf(info), ...(info.modifiedAt > 0 && { 'last-modified': dateOf(info).toUTCString() }) };
}

function mediaTypeOf(path: string): string {
  // The table is a plain object, so a name such as "a.constructor" finds a function in it.
  const type: unknown = lookup(path);
  return typeof type === 'string' ? type : 'application/octet-stream';
}
