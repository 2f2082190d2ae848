import * as http from 'node:http';
import * as https from 'node:https';
import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import { errnoOf } from '../../shared/file-system/errno.js';
import { readReply } from '../../shared/http-reply.js';
import { type Fields, fieldsOf, parseFields } from '../../transports/fields.js';
import type { KubernetesSettings } from './options.js';

const API_VERSION = 'coordination.k8s.io/v1';
const UNTRUSTED_CERTIFICATE = /CERT|SIGNATURE/;
const MAX_COMPLAINT_LENGTH = 400;

interface Reply {
  readonly status: number;
  readonly body: Fields;
}

/** The Leases of one namespace, through the API server's REST interface. */
export class Leases {
  /** How errors name the server. */
  readonly label: string;
  readonly #settings: KubernetesSettings;
  readonly #protocol: typeof http | typeof https;
  readonly #agent: http.Agent;

  constructor(settings: KubernetesSettings) {
    this.label = `the Kubernetes API server at ${settings.server.origin}`;
    this.#settings = settings;
    this.#protocol = settings.server.protocol === 'https:' ? https : http;
    // Idle sockets neither keep the process alive nor stay for long, so there is nothing to close.
    this.#agent = new this.#protocol.Agent({ keepAlive: true, maxSockets: 16, timeout: 30_000 });
  }

  /** With no `resourceVersion` parameter, the server reads from a majority of etcd and not from its own cache. */
  async get(name: string, signal: AbortSignal): Promise<Fields | undefined> {
    const reply = await this.#request('GET', `/${name}`, undefined, signal);
    // A 404 that does not name the Lease comes from a proxy or a wrong path, and says nothing about the record.
    if (reply.status === 404 && fieldsOf(reply.body.details).name === name) return undefined;
    return this.#accept(reply);
  }

  /** False if the Lease exists. */
  create(metadata: Fields, signal: AbortSignal): Promise<boolean> {
    return this.#write('POST', '', { apiVersion: API_VERSION, kind: 'Lease', metadata }, signal);
  }

  /**
   * Takes a Lease from `get`, with changes. False if it has changed or gone since. It must keep its `uid` as well as its
   * `resourceVersion`: without the `uid`, the server would create a deleted Lease again.
   */
  update(name: string, lease: Fields, signal: AbortSignal): Promise<boolean> {
    return this.#write('PUT', `/${name}`, lease, signal);
  }

  async #write(method: 'POST' | 'PUT', path: string, lease: Fields, signal: AbortSignal): Promise<boolean> {
    const reply = await this.#request(method, path, lease, signal);
    if (reply.status === 409) return false;
    this.#accept(reply);
    return true;
  }

  #accept({ status, body }: Reply): Fields {
    if ((status === 200 || status === 201) && body.kind === 'Lease') return body;
    const complaint =
      typeof body.message === 'string' ? ` ${JSON.stringify(body.message.slice(0, MAX_COMPLAINT_LENGTH))}` : '';
    const said = `${this.label} answered ${status}${complaint}.`;
    if (status === 401) throw new CoveyError('FORBIDDEN', `${said} The token is missing, wrong or expired.`);
    if (status !== 403) throw new CoveyError('UNAVAILABLE', `${said} Check server and namespace, and its health.`);
    const role = `get, create and update on leases in the namespace ${show(this.#settings.namespace)}`;
    throw new CoveyError('FORBIDDEN', `${said} The service account needs a role with ${role}.`);
  }

  async #request(method: string, path: string, body: Fields | undefined, signal: AbortSignal): Promise<Reply> {
    const { server, namespace, credentials } = this.#settings;
    const url = new URL(`apis/${API_VERSION}/namespaces/${namespace}/leases${path}`, server);
    const { token, ca } = await credentials();
    const headers = {
      accept: 'application/json',
      'content-type': 'application/json',
      'user-agent': 'covey-cache',
      ...(token && { authorization: `Bearer ${token}` }),
    };
    try {
      const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
        const request = this.#protocol.request(url, { method, agent: this.#agent, headers, ca, signal }, resolve);
        request.on('error', reject).end(body && JSON.stringify(body));
      });
      return { status: response.statusCode ?? 0, body: parseFields(await readReply(response)) };
    } catch (cause) {
      if (UNTRUSTED_CERTIFICATE.test(errnoOf(cause) ?? '')) {
        const text = `the certificate of ${this.label} is not trusted (${reasonOf(cause)}). Check server and ca.`;
        throw new CoveyError('FORBIDDEN', text, { cause });
      }
      throw new CoveyError('UNAVAILABLE', `${this.label} is out of reach (${reasonOf(cause)}).`, { cause });
    }
  }
}
