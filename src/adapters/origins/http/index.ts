import PQueue from 'p-queue';
import { checkCallOptions, checkOptions } from '../../../core/arguments.js';
import { READ_OPTIONS } from '../../../core/blobs.js';
import { CoveyError } from '../../../core/errors.js';
import { byPath, checkPath, isName, isPath, joinPath } from '../../../core/paths.js';
import type { FileInfo, Origin } from '../../../core/storage.js';
import { bindContext } from '../../../runtime/call-context.js';
import { tolerate } from '../../shared/file-system/errno.js';
import { urlOf } from '../../shared/url-paths.js';
import { directoryInfo, ListingMemory } from '../remote/listing-memory.js';
import {
  noDirectory,
  REMOTE_ORIGIN_OPTIONS,
  type RemoteOriginOptions,
  serverAddress,
} from '../remote/server-address.js';
import { HttpClient } from './client.js';
import { HttpFiles, isMissing } from './files.js';
import { type IndexEntry, parseIndex } from './index-parser.js';

const FILES_AT_ONCE = 8;

/**
 * The tree below `url` on a web server that lists its directories: the index pages of nginx and Apache, nginx's JSON
 * index, or another mirror's `serveHttp`. It connects when first used, and needs no closing.
 */
export function httpOrigin(url: string | URL, options: RemoteOriginOptions = {}): Origin {
  checkOptions('httpOrigin', options, REMOTE_ORIGIN_OPTIONS);
  const address = serverAddress(url, ['http', 'https'], options);
  const client = new HttpClient(address);
  const files = new HttpFiles(client, address.base);
  const memory = new ListingMemory();
  const lookUps = new PQueue({ concurrency: FILES_AT_ONCE });

  async function entriesOf(path: string, signal: AbortSignal | undefined): Promise<IndexEntry[]> {
    const page = urlOf(address.base, path, 'directory');
    const headers = { accept: 'text/html, application/json' };
    const reply = await client.send({ method: 'GET', url: page, headers, signal });
    if (isMissing(reply)) {
      reply.discard();
      throw noDirectory(address, path);
    }
    if (reply.status !== 200) throw reply.refusal();
    const text = await reply.text();
    const entries = parseIndex(text, reply.url);
    if (entries) return entries;
    // A server shows a directory's index.html in place of its listing. Below the root, such a directory is taken to
    // hold just that file, so that it does not fail a walk of the whole tree.
    const ownPage = path === '/' ? undefined : await files.stat(joinPath(path, 'index.html'), signal);
    if (ownPage?.size === Buffer.byteLength(text)) return [{ name: 'index.html', kind: 'file', row: undefined }];
    throw new CoveyError('UNAVAILABLE', `${page} is not a directory index. Turn on the server's automatic index.`);
  }

  async function describe(path: string, entry: IndexEntry, signal?: AbortSignal): Promise<FileInfo | undefined> {
    if (!isName(entry.name) || !isPath(path)) return undefined;
    if (entry.kind === 'directory') return directoryInfo(path);
    return memory.recall(path, entry.row, () =>
      lookUps.add(bindContext(() => files.stat(path, signal))).catch(tolerate('FORBIDDEN')),
    );
  }

  return {
    id: address.id,

    async list(path, call) {
      checkCallOptions('list', call);
      const entries = await entriesOf(checkPath(path), call?.signal);
      const infos: FileInfo[] = [];
      for (let first = 0; first < entries.length; first += FILES_AT_ONCE) {
        const batch = entries
          .slice(first, first + FILES_AT_ONCE)
          .map((entry) => describe(joinPath(path, entry.name), entry, call?.signal));
        for (const info of await Promise.all(batch)) if (info) infos.push(info);
      }
      return infos.sort(byPath);
    },

    async stat(path, call) {
      checkCallOptions('stat', call);
      if (checkPath(path) === '/') return entriesOf(path, call?.signal).then(() => directoryInfo(path));
      const info = await files.stat(path, call?.signal);
      memory.correct(path, info);
      return info;
    },

    async read(path, call) {
      checkCallOptions('read', call, READ_OPTIONS);
      const file = await files.read(path, call);
      memory.correct(path, file?.info);
      return file;
    },
  };
}
