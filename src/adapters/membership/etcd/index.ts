import type { Membership } from '../../../core/adapters.js';
import { checkInteger, checkOptions, invalid } from '../../../core/arguments.js';
import { CoveyError } from '../../../core/errors.js';
import { ENGINE_TIMEOUT_MS } from '../../shared/deadline.js';
import { checkedMembership } from '../../shared/membership-calls.js';
import { type Fields, fieldsOf } from '../../transports/fields.js';
import { checkId, checkSecret, escapeName } from '../../transports/names.js';
import { Endpoints } from './endpoints.js';
import { Gateway, type Login } from './gateway.js';

export interface EtcdMembershipOptions {
  /** The client URLs of the cluster's members, such as "https://etcd-1:2379". */
  endpoints: readonly string[];
  username?: string;
  password?: string;
  /** Options of `node:tls` for the https endpoints: `ca`, and `key` and `cert` if etcd asks for them. */
  tls?: object;
  /** Begins every key. Default "covey". */
  prefix?: string;
  /** How long a call waits for each endpoint. Default 5,000. */
  timeoutMs?: number;
}

/** Keeps a fleet's record in etcd 3.4 or later. It needs no client library, and holds nothing that must be closed. */
export function etcdMembership(options: EtcdMembershipOptions): Membership {
  checkOptions('etcdMembership', options, ['endpoints', 'username', 'password', 'tls', 'prefix', 'timeoutMs']);
  const prefix = checkId('prefix', options.prefix ?? 'covey');
  const timeoutMs = checkInteger('timeoutMs', options.timeoutMs ?? ENGINE_TIMEOUT_MS, 1);
  const login = checkLogin(options);
  const endpoints = new Endpoints(
    checkEndpoints(options).map((url) => new Gateway(url, options.tls, login, timeoutMs)),
  );
  const keyOf = (fleet: string): string => toBase64(`${prefix}/members/${escapeName(fleet)}`);

  return checkedMembership({
    // etcd's range request is linearizable by default.
    read: async (fleet, signal) => recordIn(await endpoints.read(keyOf(fleet), signal)),
    async swap(fleet, expected, next, signal) {
      const key = keyOf(fleet);
      const test =
        expected === undefined
          ? { target: 'CREATE', create_revision: '0' }
          : { target: 'VALUE', value: toBase64(expected) };
      const transaction = {
        compare: [{ key, result: 'EQUAL', ...test }],
        success: [{ request_put: { key, value: toBase64(next) } }],
        failure: [{ request_range: { key } }],
      };
      const reply = await endpoints.transact(key, transaction, signal);
      return reply.succeeded === true ? next : recordIn(fieldsOf(firstOf(reply.responses).response_range));
    },
  });
}

/** The record in a range reply. etcd's JSON omits empty fields: `kvs` if there is no key, and `value` if it is "". */
function recordIn(range: Fields): string | undefined {
  if (range.kvs === undefined) return undefined;
  return Buffer.from(String(firstOf(range.kvs).value ?? ''), 'base64').toString();
}

function firstOf(list: unknown): Fields {
  if (Array.isArray(list) && list.length > 0) return fieldsOf(list[0]);
  throw new CoveyError(
    'CORRUPT',
    'etcd sent a reply of an unknown shape. Covey needs the v3 gateway of etcd 3.4 or later.',
  );
}

function toBase64(text: string): string {
  return Buffer.from(text).toString('base64');
}

function checkLogin({ username, password }: EtcdMembershipOptions): Login | undefined {
  if (username === undefined && password === undefined) return undefined;
  return { name: checkId('username', username), password: checkSecret('password', password) };
}

function checkEndpoints({ endpoints, tls }: EtcdMembershipOptions): URL[] {
  if (!Array.isArray(endpoints) || endpoints.length === 0) throw invalid('endpoints', 'a list of URLs', endpoints);
  if (tls !== undefined && typeof tls !== 'object') throw invalid('tls', 'an object of TLS options', tls);
  return endpoints.map((endpoint) => {
    if (String(endpoint).includes('@')) {
      throw new CoveyError('INVALID_ARGUMENT', 'an endpoint holds credentials. Give them as username and password.');
    }
    const url = URL.canParse(endpoint) ? new URL(endpoint) : undefined;
    if (tls && url?.protocol !== 'https:') throw invalid('an endpoint', 'an https URL when tls is set', endpoint);
    if (!url || !/^https?:$/.test(url.protocol)) throw invalid('an endpoint', 'an http or https URL', endpoint);
    if (!url.pathname.endsWith('/')) url.pathname += '/';
    return url;
  });
}
