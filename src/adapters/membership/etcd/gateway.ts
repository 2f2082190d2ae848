import * as http from 'node:http';
import * as https from 'node:https';
import { askServer } from '../../shared/deadline.js';
import { readReply } from '../../shared/http-reply.js';
import { type Fields, parseFields } from '../../transports/fields.js';
import { connectionProblem, refusalProblem } from './problems.js';

/** The errors by which etcd asks for a new token. It has not executed the request, so sending it again is safe. */
const TOKEN_WANTED = /invalid auth token|revision of auth store is old|user name is empty/;

export interface Login {
  name: string;
  password: string;
}

/** One member of an etcd cluster, reached through its JSON gateway. */
export class Gateway {
  readonly #url: URL;
  readonly #agent: http.Agent;
  readonly #login: Login | undefined;
  readonly #timeoutMs: number;
  #token: string | undefined;

  constructor(url: URL, tls: object | undefined, login: Login | undefined, timeoutMs: number) {
    this.#url = url;
    this.#login = login;
    this.#timeoutMs = timeoutMs;
    // Idle sockets neither keep the process alive nor stay for long, so there is nothing to close.
    const pool = { keepAlive: true, maxSockets: 16, timeout: 30_000 };
    this.#agent = url.protocol === 'https:' ? new https.Agent({ ...tls, ...pool }) : new http.Agent(pool);
  }

  /** Calls `onSent` once the request may have reached etcd. */
  call(path: string, body: Fields, signal: AbortSignal | undefined, onSent = (): void => {}): Promise<Fields> {
    return askServer({ server: `etcd at ${this.#url.origin}`, timeoutMs: this.#timeoutMs, signal }, async (ended) => {
      if (this.#token === undefined) await this.#logIn(ended);
      let reply = await this.#post(path, body, ended, onSent);
      if (this.#login && TOKEN_WANTED.test(complaintOf(reply) ?? '')) {
        await this.#logIn(ended);
        reply = await this.#post(path, body, ended, onSent);
      }
      return this.#accept(reply);
    });
  }

  async #logIn(signal: AbortSignal): Promise<void> {
    if (!this.#login) return;
    this.#token = undefined;
    const reply = await this.#post('auth/authenticate', { ...this.#login }, signal, () => {});
    // An operator gives clients their credentials before turning authentication on, so this is not an error.
    const notNeeded = complaintOf(reply)?.includes('authentication is not enabled');
    this.#token = notNeeded ? '' : String(this.#accept(reply).token);
  }

  #accept(reply: Fields): Fields {
    const complaint = complaintOf(reply);
    if (complaint === undefined) return reply;
    throw refusalProblem(this.#url.origin, complaint);
  }

  async #post(path: string, body: Fields, signal: AbortSignal, onSent: () => void): Promise<Fields> {
    const secure = this.#url.protocol === 'https:';
    const headers = { 'content-type': 'application/json', ...(this.#token && { authorization: this.#token }) };
    try {
      const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
        const options = { method: 'POST', agent: this.#agent, headers, signal };
        const request = (secure ? https : http).request(new URL(`v3/${path}`, this.#url), options, resolve);
        request.on('error', reject);
        request.on('socket', (socket) => {
          if (socket.connecting) socket.once(secure ? 'secureConnect' : 'connect', onSent);
          else onSent();
        });
        request.end(JSON.stringify(body));
      });
      const text = await readReply(response);
      const reply = parseFields(text);
      const fromEtcd = 'header' in reply || (typeof reply.message === 'string' && response.statusCode !== 404);
      return fromEtcd ? reply : { message: `HTTP ${response.statusCode}: ${text.trim()}` };
    } catch (cause) {
      throw connectionProblem(this.#url.origin, cause);
    }
  }
}

/** The error message in a reply. Undefined for a successful reply, which always has a header. */
function complaintOf(reply: Fields): string | undefined {
  return 'header' in reply ? undefined : String(reply.message);
}
