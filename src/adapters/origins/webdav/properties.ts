import { Parser } from 'htmlparser2';
import { CoveyError } from '../../../core/errors.js';
import { isPath, joinPath } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { namesBelow, namesOf, resolveLink, urlOf } from '../../shared/url-paths.js';
import type { HttpClient } from '../http/client.js';
import { fileInfo, isMissing } from '../http/files.js';
import { directoryInfo } from '../remote/listing-memory.js';

const QUERY = `<?xml version="1.0" encoding="utf-8"?>
<propfind xmlns="DAV:"><prop><resourcetype/><getcontentlength/><getlastmodified/><getetag/></prop></propfind>`;

interface Resource {
  readonly info: FileInfo;
  /** The ETag as the server gave it, weak or strong. */
  readonly etag: string | undefined;
}

/** The text of each element within one `response`, by its name without a prefix. */
type Properties = Map<string, string>;

interface Query {
  readonly path: string;
  readonly depth: 0 | 1;
  readonly signal: AbortSignal | undefined;
  /** Hears of each entry that is left out. It gets `name` only if the reason is that no path can name the entry. */
  readonly onLeftOut?: (name: string | undefined) => void;
}

/** The resource at `path`, and at depth 1 its children too. Empty if nothing is there. */
export async function findResources(
  client: HttpClient,
  base: URL,
  { path, depth, signal, onLeftOut }: Query,
): Promise<Resource[]> {
  const request = { method: 'PROPFIND', headers: { depth, 'content-type': 'application/xml' }, body: QUERY, signal };
  let reply = await client.send({ ...request, url: urlOf(base, path) });
  if (reply.addsSlash) {
    reply.discard();
    reply = await client.send({ ...request, url: urlOf(base, path, 'directory') });
  }
  // Apache answers 400 for a path that leads through a file.
  if (isMissing(reply) || (reply.status === 400 && (await leadsThroughFile(client, base, path, signal)))) {
    reply.discard();
    return [];
  }
  if (reply.status !== 207) throw reply.refusal();
  const responses = parseMultistatus(await reply.text());
  const page = reply.url;
  const placed = responses?.flatMap((properties) => {
    const url = resolveLink(properties.get('href') ?? '', page);
    const names = url && namesBelow(page, url);
    if (names && names.length <= depth) return { path: joinPath(path, names.join('/')), properties };
    const isMisnamed = url !== undefined && namesOf(url.pathname) === undefined;
    onLeftOut?.(isMisnamed ? joinPath(path, url.pathname.split('/').findLast(Boolean) ?? '') : undefined);
    return [];
  });
  if (!placed?.some((response) => response.path === path)) {
    throw new CoveyError('UNAVAILABLE', `${urlOf(base, path)} gave a WebDAV answer that is cut or for another path.`);
  }
  return placed.flatMap((response) => {
    const resource = resourceOf(response.path, response.properties);
    if (!resource) onLeftOut?.(isPath(response.path) ? undefined : response.path);
    return resource ?? [];
  });
}

async function leadsThroughFile(client: HttpClient, base: URL, path: string, signal?: AbortSignal): Promise<boolean> {
  const parent = path.slice(0, path.lastIndexOf('/'));
  if (parent === '') return false;
  const [above] = await findResources(client, base, { path: parent, depth: 0, signal });
  return above?.info.kind !== 'directory';
}

function resourceOf(path: string, properties: Properties): Resource | undefined {
  if (!isPath(path)) return undefined;
  if (properties.has('collection')) return { info: directoryInfo(path), etag: undefined };
  const size = properties.get('getcontentlength') ?? '';
  // A name that is locked but not yet written has no length.
  if (!/^\d{1,15}$/.test(size)) return undefined;
  const etag = properties.get('getetag') || undefined;
  return { info: fileInfo(path, Number(size), { etag, 'last-modified': properties.get('getlastmodified') }), etag };
}

/** Undefined unless the document is whole. Prefixes are ignored, since only names of one namespace were asked for. */
function parseMultistatus(xml: string): Properties[] | undefined {
  const responses: Properties[] = [];
  const local = (tag: string): string => tag.slice(tag.indexOf(':') + 1);
  let text = '';
  const parser = new Parser(
    {
      onopentag(tag) {
        if (local(tag) === 'response') responses.push(new Map());
        text = '';
      },
      ontext(words) {
        text += words;
      },
      onclosetag(tag) {
        const properties = responses.at(-1);
        if (!properties?.get(local(tag))) properties?.set(local(tag), text.trim());
        text = '';
      },
    },
    { xmlMode: true },
  );
  parser.end(xml);
  return /multistatus\s*>\s*$/.test(xml.slice(-200)) ? responses : undefined;
}
