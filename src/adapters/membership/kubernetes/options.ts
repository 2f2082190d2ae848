import { readFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { checkInteger, checkOptions, checkText, invalid } from '../../../core/arguments.js';
import { CoveyError, reasonOf } from '../../../core/errors.js';
import { ENGINE_TIMEOUT_MS } from '../../shared/deadline.js';
import { formatAddress, isLoopback } from '../../transports/tcp/address.js';

export const DNS_LABEL = /^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$/;
const TOKEN = /^[\x21-\x7e]{1,16384}$/;
const MAX_CA_LENGTH = 2 ** 20;

export interface KubernetesMembershipOptions {
  /** The API server's URL. Default: the pod's own cluster. With `server`, the pod's token and authority are not used. */
  server?: string;
  /** Where the Leases are kept. Default: the pod's namespace. */
  namespace?: string;
  /** A bearer token. Default: that of the pod's service account, read for each call, since it is rotated. */
  token?: string;
  /** The authority that signs the API server's certificate, as PEM text. Default: the pod's. */
  ca?: string;
  /** Begins the name of every Lease. Default "covey". */
  prefix?: string;
  /** How long a call waits for the API server. Default 5,000. */
  timeoutMs?: number;
}

export interface Credentials {
  readonly token: string | undefined;
  readonly ca: string | undefined;
}

/** `KubernetesMembershipOptions`, checked and with their defaults. */
export interface KubernetesSettings {
  readonly server: URL;
  readonly namespace: string;
  readonly prefix: string;
  readonly timeoutMs: number;
  credentials(): Promise<Credentials>;
}

/** `accountFolder` is where the kubelet keeps the files of the pod's service account. */
export function kubernetesSettings(options: KubernetesMembershipOptions, accountFolder: string): KubernetesSettings {
  checkOptions('kubernetesMembership', options, ['server', 'namespace', 'token', 'ca', 'prefix', 'timeoutMs']);
  const prefix = checkLabel('prefix', options.prefix ?? 'covey');
  const timeoutMs = checkInteger('timeoutMs', options.timeoutMs ?? ENGINE_TIMEOUT_MS, 1);
  const token = options.token === undefined ? undefined : checkToken('token', options.token);
  const ca = options.ca === undefined ? undefined : checkAuthority(options.ca);
  const server = checkServer(options.server ?? serverOfPod());
  const namespace = checkLabel('namespace', options.namespace ?? namespaceOfPod(accountFolder));
  // The pod's token goes to the pod's own cluster only, never to an address from the options.
  if (options.server !== undefined)
    return { server, namespace, prefix, timeoutMs, credentials: async () => ({ token, ca }) };

  const read = (name: string): Promise<string> =>
    readFile(join(accountFolder, name), 'utf8').catch((cause: unknown) => {
      const advice = 'Leave automountServiceAccountToken on, or set token and ca.';
      throw new CoveyError('FORBIDDEN', `the pod's ${name} cannot be read (${reasonOf(cause)}). ${advice}`, { cause });
    });
  const credentials = async (): Promise<Credentials> => ({
    token: token ?? checkToken("the pod's token", await read('token')),
    ca: ca ?? (await read('ca.crt')),
  });
  return { server, namespace, prefix, timeoutMs, credentials };
}

function serverOfPod(): string {
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port } = process.env;
  if (host && port) return `https://${formatAddress({ host, port: Number(port) })}`;
  const text = 'this process is not in a pod: KUBERNETES_SERVICE_HOST is not set. Set server, namespace, token and ca.';
  throw new CoveyError('INVALID_ARGUMENT', text);
}

function namespaceOfPod(accountFolder: string): string {
  try {
    return readFileSync(join(accountFolder, 'namespace'), 'utf8').trim();
  } catch (cause) {
    const advice = 'Set namespace, or leave automountServiceAccountToken on.';
    throw new CoveyError('INVALID_ARGUMENT', `the pod's namespace cannot be read (${reasonOf(cause)}). ${advice}`, {
      cause,
    });
  }
}

function checkServer(server: string): URL {
  if (String(server).includes('@')) {
    throw new CoveyError('INVALID_ARGUMENT', 'server holds credentials. Give a bearer token as token.');
  }
  const url = typeof server === 'string' && URL.canParse(server) ? new URL(server) : undefined;
  // Plain HTTP is for `kubectl proxy`.
  const isLocal = url?.hostname === 'localhost' || isLoopback(url?.hostname.replace(/^\[|\]$/g, '') ?? '');
  if (url?.protocol !== 'https:' && !(url?.protocol === 'http:' && isLocal)) {
    throw invalid('server', 'an https URL, or an http URL on loopback', server);
  }
  if (!url.pathname.endsWith('/')) url.pathname += '/';
  return url;
}

function checkLabel(name: string, value: unknown): string {
  if (typeof value === 'string' && DNS_LABEL.test(value)) return value;
  throw invalid(name, 'a DNS label: up to 63 lower-case letters, digits and inner hyphens', value);
}

/** Keeps the token out of its error. A file's last line break is not part of it. */
function checkToken(name: string, value: unknown): string {
  if (typeof value === 'string' && TOKEN.test(value.trim())) return value.trim();
  throw new CoveyError('INVALID_ARGUMENT', `${name} must be a string of 1 to 16384 ASCII characters, with no spaces.`);
}

function checkAuthority(ca: unknown): string {
  const text = checkText('ca', ca, MAX_CA_LENGTH);
  if (text.includes('-----BEGIN ')) return text;
  throw invalid('ca', 'a certificate as PEM text, not its path or its base64', ca);
}
