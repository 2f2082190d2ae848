import { type IncomingMessage, type OutgoingHttpHeaders, type ServerResponse, STATUS_CODES } from 'node:http';
import { lookup } from 'mrmime';
import { cancelStream } from '../../../core/bytes.js';
import { CoveyError, hasCode, show } from '../../../core/errors.js';
import { isPath, joinPath } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { bindContext } from '../../../runtime/call-context.js';
import { errnoOf, tolerate } from '../../shared/file-system/errno.js';
import { exactly, sliced } from '../../shared/spans.js';
import { type Access, plainAddress } from '../access.js';
import { clientLeft, clientStalled, inChunks, inListingOrder, send } from '../sending.js';
import type { ServerSettings } from '../settings.js';
import { type Answer, answerFor, validatorsOf } from './conditions.js';
import { indexPage, jsonIndex } from './index-page.js';
import { statusPage } from './status-page.js';
import { parseTarget, type Target } from './target.js';

const MAX_ATTEMPTS = 3;
const JSON_TYPE = 'application/json; charset=utf-8';
const HTML_TYPE = 'text/html; charset=utf-8';
const OWN_PAGE_POLICY = "default-src 'none'; style-src 'unsafe-inline'";
const STATUS_OF_CODE = new Map([
  ['NOT_FOUND', 404],
  ['FORBIDDEN', 403],
  ['TIMEOUT', 504],
  ['CORRUPT', 502],
]);

interface HttpSettings extends ServerSettings {
  readonly operators: Access | undefined;
}

/** One request to the HTTP server, from its access checks to its line in the log. */
export class Exchange {
  readonly #settings: HttpSettings;
  readonly #request: IncomingMessage;
  readonly #response: ServerResponse;
  readonly #ended = new AbortController();
  readonly #call = { signal: this.#ended.signal };
  #user: string | undefined;
  #bytes = 0;

  constructor(settings: HttpSettings, request: IncomingMessage, response: ServerResponse) {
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
    const { origin, access, operators } = this.#settings;
    if (!access.admits(socket.remoteAddress)) return this.#plain(403);
    if (method === 'POST' && operators) return this.#operate(operators);
    if (!this.#logIn(access)) return this.#askForLogin('mirror');
    if (method !== 'GET' && method !== 'HEAD') return this.#plain(405, { allow: 'GET, HEAD' });

    const target = parseTarget(url);
    if (!target) return this.#plain(400);
    const { path, query } = target;
    if (path === '/' && query.has('edges')) return this.#json(origin.edges?.() ?? []);
    if (path === '/' && query.has('status')) return this.#status(query);
    if (target.endsInSlash) return this.#directory(target);

    const info = await this.#look(path);
    if (!info) return this.#plain(404);
    return info.kind === 'file' ? this.#file(info) : this.#plain(301, { location: target.withSlash });
  }

  /** `POST /path?refresh` and `POST /path?purge`. */
  async #operate(operators: Access): Promise<void> {
    const { url = '', headers } = this.#request;
    // Browsers send this with every POST. One that remembers an operator's login would lend it to any page's form.
    if (headers.origin !== undefined) return this.#plain(403);
    if (!this.#logIn(operators)) return this.#askForLogin('mirror operators');
    const { origin } = this.#settings;
    const target = parseTarget(url);
    const action = (['purge', 'refresh'] as const).find((name) => target?.query.has(name));
    if (!target || !action) return this.#plain(400);
    if (!origin[action]) return this.#plain(501);
    await origin[action](target.path, this.#call);
    this.#plain(200);
  }

  #status(query: URLSearchParams): void {
    const status = this.#settings.origin.status?.() ?? {};
    this.#response.setHeader('vary', 'accept');
    if (query.get('format') === 'json' || !this.#request.headers.accept?.includes('text/html')) this.#json(status);
    else
      this.#head(200, { 'content-type': HTML_TYPE, 'content-security-policy': OWN_PAGE_POLICY }).end(
        statusPage(status),
      );
  }

  #askForLogin(realm: string): void {
    this.#plain(401, { 'www-authenticate': `Basic realm="${realm}", charset="UTF-8"` });
  }

  #look(path: string): Promise<FileInfo | undefined> {
    const { origin } = this.#settings;
    return origin.probe ? origin.probe(path, this.#call) : origin.stat(path, this.#call);
  }

  #logIn(access: Access): boolean {
    if (!access.needsLogin) return true;
    const encoded = /^Basic +(\S+)$/i.exec(this.#request.headers.authorization ?? '')?.[1];
    const [user = '', ...rest] = Buffer.from(encoded ?? '', 'base64')
      .toString()
      .split(':');
    if (access.accepts(user, rest.join(':'))) this.#user = user;
    return this.#user !== undefined;
  }

  /** A folder's own index page is content, and comes before the listing. Only `?format=json` always gives the listing. */
  async #directory({ path, query }: Target): Promise<void> {
    const { accept = '' } = this.#request.headers;
    const wantsListing = query.get('format') === 'json';
    const json = wantsListing || (accept.includes('application/json') && !accept.includes('text/html'));
    const ownPages = wantsListing ? [] : [...(json ? ['index.json'] : []), 'index.html'].map((n) => joinPath(path, n));
    let infos: FileInfo[];
    try {
      infos = inListingOrder(await this.#settings.origin.list(path, this.#call));
    } catch (error) {
      // A folder that cannot be listed may still have a page.
      if (!hasCode(error, 'FORBIDDEN') || wantsListing) throw error;
      return this.#ownPage(ownPages);
    }
    const listedPages = ownPages.filter((page) => infos.some((info) => info.path === page && info.kind === 'file'));
    if (listedPages.length > 0) {
      this.#response.setHeader('link', '<?format=json>; rel="index"');
      return this.#ownPage(listedPages);
    }
    this.#head(200, {
      'content-type': json ? JSON_TYPE : HTML_TYPE,
      'content-security-policy': OWN_PAGE_POLICY,
      vary: 'accept',
    });
    if (this.#request.method === 'GET') {
      const lines = json ? jsonIndex(infos) : indexPage(path, infos, this.#settings.isStale());
      await send(inChunks(lines), { stream: this.#response, ...this.#call });
    }
    this.#response.end();
  }

  /** Sends the first of these files that exists. */
  async #ownPage([path, ...others]: readonly string[]): Promise<void> {
    if (path === undefined || !isPath(path)) return this.#plain(404);
    // A bucket says "forbidden" of what it does not have.
    const info = await (others.length > 0 ? this.#look(path).catch(tolerate('FORBIDDEN')) : this.#look(path));
    this.#response.setHeader('vary', 'accept');
    return info?.kind === 'file' ? this.#file(info) : this.#ownPage(others);
  }

  /**
   * Sends a file. If it changes between `stat` and `read`, the conditions and range are evaluated again, so that the
   * headers always describe the version that is sent.
   */
  async #file(lookedUp: FileInfo): Promise<void> {
    let info = lookedUp;
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      // A provisional size or version can decide nothing, so the file is opened first.
      const answer: Answer = info.provisional ? { status: 200, start: 0, end: 0 } : answerFor(this.#request, info);
      if (!('start' in answer)) return this.#unsent(info, answer.status);
      if (this.#request.method === 'HEAD') return void this.#fileHead(info, answer).end();
      const range = answer.status === 206 ? { start: answer.start, end: answer.end } : {};
      const file = await this.#settings.origin.read(info.path, { ...this.#call, ...range });
      if (!file) return this.#plain(404);
      const wasProvisional = info.provisional;
      info = file.info;
      const final = answerFor(this.#request, info);
      const fits = answer.status === 200 ? final.status === 200 : JSON.stringify(final) === JSON.stringify(answer);
      if (fits && 'start' in final) return this.#body(info, final, file.body);
      if (answer.status === 200 && final.status === 206 && wasProvisional) {
        // Opening it again for the range could download it again.
        return this.#body(info, final, sliced(file.body, final.start, final.end - final.start));
      }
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
      ...(!info.provisional && { 'content-length': end - start }),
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

function mediaTypeOf(path: string): string {
  // The table is a plain object, so a name such as "a.constructor" finds a function in it.
  const type: unknown = lookup(path);
  if (typeof type !== 'string') return 'application/octet-stream';
  // HTML, XML and CSS can name their own encoding, which a charset here would overrule.
  return /^text\/(?!html|xml|css)/.test(type) ? `${type}; charset=utf-8` : type;
}
