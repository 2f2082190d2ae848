import { randomUUID } from 'node:crypto';
import PQueue from 'p-queue';
import type { Abortable } from '../../../core/adapters.js';
import { checkBoolean, checkCallOptions, checkOptions } from '../../../core/arguments.js';
import { READ_OPTIONS } from '../../../core/blobs.js';
import { cancelStream } from '../../../core/bytes.js';
import { CoveyError } from '../../../core/errors.js';
import { isUnvalidated, UNVALIDATED } from '../../../core/file-versions.js';
import { byPath, checkPath, isName, isPath, joinPath } from '../../../core/paths.js';
import type { FileInfo, Origin } from '../../../core/storage.js';
import { bindContext } from '../../../runtime/call-context.js';
import { directoryInfo, ListingMemory } from '../remote/listing-memory.js';
import { REMOTE_ORIGIN_OPTIONS, type RemoteOriginOptions, serverAddress } from '../remote/server-address.js';
import { Backends } from './backends.js';
import { HttpClient } from './client.js';
import { HttpFiles } from './files.js';
import { HttpFolders } from './folders.js';
import type { IndexEntry } from './index-parser.js';
import { OWN_PAGE } from './pages.js';

const FILES_AT_ONCE = 8;

export interface HttpOriginOptions extends RemoteOriginOptions {
  /** With false, the server lists nothing, as a bucket or a CDN, and an edge asks it for each path. Default true. */
  listings?: boolean;
}

/**
 * The tree below `url` on a web server. It reads the indexes of nginx, Apache, Caddy and another mirror's `serveHttp`.
 * It connects when first used, and needs no closing.
 */
export function httpOrigin(url: string | URL, options: HttpOriginOptions = {}): Origin {
  checkOptions('httpOrigin', options, [...REMOTE_ORIGIN_OPTIONS, 'listings']);
  const listings = checkBoolean('listings', options.listings ?? true);
  const address = serverAddress(url, ['http', 'https'], options);
  const client = new HttpClient(address);
  const files = new HttpFiles(client, address.base, { listings, backends: new Backends() });
  const folders = new HttpFolders(address, client, files);
  const memory = new ListingMemory();
  const lookUps = new PQueue({ concurrency: FILES_AT_ONCE });

  async function describe(
    path: string,
    { name, kind, row }: IndexEntry,
    isOwnPage: boolean,
    signal: AbortSignal | undefined,
  ): Promise<FileInfo | undefined> {
    if (!isName(name) || !isPath(path)) return undefined;
    if (kind === 'directory') return directoryInfo(path);
    const info = await memory.recall(path, row, {
      ask: (known) => lookUps.add(bindContext(() => files.probe(path, { known, signal }))),
      concernsOneFile: () => !signal?.aborted,
      // A page that someone wrote may link to a file that is gone.
      mayBeAbsent: isOwnPage,
    });
    if (!info) return undefined;
    const dated = info.problem === undefined && isUnvalidated(info.version) ? withRow(info, row) : info;
    return isOwnPage && name === OWN_PAGE ? { ...dated, hidesListing: true } : dated;
  }

  async function probe(path: string, call: (Abortable & { known?: FileInfo }) | undefined): ReturnType<Origin['stat']> {
    const signal = call?.signal;
    if (checkPath(path) === '/') {
      if (listings) await folders.read(path, signal);
      return directoryInfo(path);
    }
    const info = await files.probe(path, { signal, known: knownOf(path, call?.known) });
    memory.correct(path, info);
    return info;
  }

  function knownOf(path: string, given: FileInfo | undefined): FileInfo | undefined {
    if (!given) return memory.last(path);
    return { path, kind: 'file', size: given.size, modifiedAt: given.modifiedAt, version: given.version };
  }

  const origin: Origin = {
    id: address.id,
    listings,

    async list(path, call) {
      checkCallOptions('list', call);
      checkPath(path);
      if (!listings) throw new CoveyError('FORBIDDEN', `${address.base} lists nothing: its listings option is false.`);
      const { entries, isOwnPage } = await folders.read(path, call?.signal);
      const infos: FileInfo[] = [];
      for (let first = 0; first < entries.length; first += FILES_AT_ONCE) {
        const batch = entries
          .slice(first, first + FILES_AT_ONCE)
          .map((entry) => describe(joinPath(path, entry.name), entry, isOwnPage, call?.signal));
        for (const info of await Promise.all(batch)) if (info) infos.push(info);
      }
      return infos.sort(byPath);
    },

    async probe(path, call) {
      checkCallOptions('probe', call, ['signal', 'known']);
      return probe(path, call);
    },

    async stat(path, call) {
      checkCallOptions('stat', call);
      const info = await probe(path, call);
      if (!info?.provisional) return info;
      if (info.size > 0) return withRow(info, undefined);
      // The size must be exact. A server that has ranges gives it with one byte. Any other has to send the file.
      const file = await origin.read(path, { ...call, start: 0, end: 1 });
      cancelStream(file?.body[Symbol.asyncIterator]());
      return file?.info;
    },

    async read(path, call) {
      checkCallOptions('read', call, [...READ_OPTIONS, 'known']);
      const file = await files.read(path, { ...call, known: knownOf(path, call?.known) });
      memory.correct(path, file?.info);
      return file;
    },
  };
  return origin;
}

/** Only its row in the index shows a change to a file without validators. With no row, it may always have changed. */
function withRow(info: FileInfo, row: string | undefined): FileInfo {
  return { ...info, version: `${UNVALIDATED} ${info.size} ${row ?? randomUUID()}` };
}
