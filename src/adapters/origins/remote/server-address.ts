import { checkInteger, checkText, invalid } from '../../../core/arguments.js';
import { CoveyError } from '../../../core/errors.js';
import { MAX_PATH_LENGTH } from '../../../core/paths.js';

/** What every origin on another server takes. */
export interface RemoteOriginOptions {
  /** Default: the URL without its credentials. Set it if machines reach the same tree by different URLs. */
  id?: string;
  /** With `password`, the login. Both may instead be in the URL, percent-encoded. */
  user?: string;
  password?: string;
  /** How long the server may stay silent. Default 30,000. */
  timeoutMs?: number;
  /** Options of `node:tls`, such as the `ca` to trust. */
  tls?: object;
}

export const REMOTE_ORIGIN_OPTIONS = ['id', 'user', 'password', 'timeoutMs', 'tls'] as const;

export interface ServerAddress {
  readonly id: string;
  /** The origin's URL. It ends in a slash and holds no credentials, so errors may show it. */
  readonly base: URL;
  readonly login: { user: string; password: string } | undefined;
  readonly timeoutMs: number;
  readonly tls: object;
}

const MAX_TIMEOUT_MS = 86_400_000;

export function serverAddress(url: string | URL, schemes: string[], options: RemoteOriginOptions): ServerAddress {
  // No message quotes the URL, since it may hold a password.
  const base = URL.canParse(`${url}`) ? new URL(url) : undefined;
  if (!base?.hostname || !schemes.includes(base.protocol.slice(0, -1))) {
    throw mistake(`url must be a URL that starts with ${schemes.map((scheme) => `${scheme}://`).join(' or ')}.`);
  }
  if (base.search || base.hash) throw mistake('url must have no query or fragment. Write ? as %3F and # as %23.');
  decoded(base.pathname);
  const user = options.user ?? (base.username === '' ? undefined : decoded(base.username));
  const password = options.password ?? decoded(base.password);
  if (user === undefined && password !== '') throw mistake('a password needs a user.');
  if (
    user !== undefined &&
    (typeof password !== 'string' || /[\r\n\0]/.test(checkText('user', user, 1024) + password))
  ) {
    throw mistake('user and password must be strings without line breaks.');
  }
  const { tls = {} } = options;
  if (typeof tls !== 'object' || tls === null) throw invalid('tls', 'an object with options of node:tls', tls);
  Object.assign(base, { username: '', password: '', search: '', hash: '' });
  if (!base.pathname.endsWith('/')) base.pathname += '/';
  return {
    id: options.id === undefined ? base.href : checkText('id', options.id, MAX_PATH_LENGTH),
    base,
    login: user === undefined ? undefined : { user, password },
    timeoutMs: checkInteger('timeoutMs', options.timeoutMs ?? 30_000, 1, MAX_TIMEOUT_MS),
    tls,
  };
}

/** The error for a directory that the server does not have. A missing root is a broken server, not an empty tree. */
export function noDirectory({ base }: ServerAddress, path: string): CoveyError {
  if (path !== '/') return new CoveyError('NOT_FOUND', `${base} has no directory ${JSON.stringify(path)}.`);
  return new CoveyError('UNAVAILABLE', `there is no directory at ${base}. Check the URL.`);
}

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw mistake('url has a % that does not encode UTF-8. Write % itself as %25.');
  }
}

function mistake(text: string): CoveyError {
  return new CoveyError('INVALID_ARGUMENT', text);
}
