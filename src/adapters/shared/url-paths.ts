import { isName } from '../../core/paths.js';

/** Encodes all but letters, digits and `-_.~`, so that a name stays one name in a URL, a header or an attribute. */
export function encodeName(name: string): string {
  return encodeURIComponent(name).replace(/[!'()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`);
}

export function urlOf(base: URL, path: string, kind: 'file' | 'directory' = 'file'): URL {
  if (path === '/') return base;
  return new URL(base.href + path.slice(1).split('/').map(encodeName).join('/') + (kind === 'directory' ? '/' : ''));
}

/** The names in a URL's path. Undefined if one is badly encoded, or is no name once decoded, such as ".." or "a/b". */
export function namesOf(pathname: string): string[] | undefined {
  try {
    const names = pathname.split('/').filter(Boolean).map(decodeURIComponent);
    return names.every(isName) ? names : undefined;
  } catch {
    return undefined;
  }
}

/** The names that lead from `directory` down to `url`, whatever their hosts. Undefined if it is not below. */
export function namesBelow(directory: URL, url: URL): string[] | undefined {
  const above = namesOf(directory.pathname);
  const names = namesOf(url.pathname);
  return names && above?.every((name, depth) => name === names[depth]) ? names.slice(above.length) : undefined;
}

export function resolveLink(link: string, page: URL): URL | undefined {
  return URL.canParse(link, page.href) ? new URL(link, page) : undefined;
}
