import { isPath } from '../../../core/paths.js';
import { encodeName } from '../../shared/url-paths.js';

/** What a request asks for. */
export interface Target {
  readonly path: string;
  readonly endsInSlash: boolean;
  /** The same with a slash added. It is relative, so that it holds behind a proxy or a router that strips a prefix. */
  readonly withSlash: string;
  readonly query: URLSearchParams;
}

/**
 * Reads a request's target as web servers do: dot segments are resolved (RFC 3986, section 5.2.4), and "%2F" is a slash,
 * as in npm's URL for a scoped package. Undefined for a target that is malformed or leads above the root.
 */
export function parseTarget(url: string): Target | undefined {
  // Not `new URL`, which would take a backslash for a slash and stop at the root in silence.
  const [, authority, pathname = authority && '/', search] = /^(https?:\/\/[^/?]*)?(\/[^?]*)?(\?.*)?$/i.exec(url) ?? [];
  const segments = pathname === undefined ? undefined : decodedSegments(pathname);
  if (!segments) return undefined;
  const names: string[] = [];
  for (const segment of segments) {
    if (segment === '..') {
      if (names.pop() === undefined) return undefined;
    } else if (segment !== '.') names.push(...segment.split('/').filter(Boolean));
  }
  const path = `/${names.join('/')}`;
  if (!isPath(path)) return undefined;
  const last = segments.at(-1) ?? '';
  const query = new URLSearchParams(search);
  const withSlash = `${last.split('/').filter(Boolean).map(encodeName).join('/')}/${query.size > 0 ? `?${query}` : ''}`;
  return { path, endsInSlash: /^(\.{0,2}|\/+)$/.test(last), withSlash, query };
}

function decodedSegments(pathname: string): string[] | undefined {
  try {
    return pathname.split('/').map(decodeURIComponent);
  } catch {
    return undefined;
  }
}
