import { FTPError, type FileInfo as ListedFile } from 'basic-ftp';
import { checkCallOptions, checkInteger, checkOptions } from '../../../core/arguments.js';
import { checkRange, clampRange, READ_OPTIONS } from '../../../core/blobs.js';
import { byPath, checkPath, isName, isPath, isWithin, joinPath, parentOf } from '../../../core/paths.js';
import type { ByteRange, FileInfo, Origin } from '../../../core/storage.js';
import { tolerate } from '../../shared/file-system/errno.js';
import { heldBody } from '../../shared/file-system/held-body.js';
import { confirmUnchanged, exactly, noBytes } from '../../shared/spans.js';
import { directoryInfo, ListingMemory } from '../remote/listing-memory.js';
import {
  noDirectory,
  REMOTE_ORIGIN_OPTIONS,
  type RemoteOriginOptions,
  serverAddress,
} from '../remote/server-address.js';
import { type Connection, Connections } from './connections.js';
import { download } from './download.js';
import { type Found, RemoteTree } from './remote-tree.js';

/** After this many rows a listing gives up its connection, so that downloads need not wait for a whole walk. */
const ROWS_PER_SLOT = 16;

export interface FtpOriginOptions extends RemoteOriginOptions {
  /** Each listing or download takes one. Default 8. */
  maxConnections?: number;
}

/**
 * The tree below `url` on an FTP server, which must have SIZE and MDTM. With `ftps://` it asks for TLS by AUTH TLS.
 * Without a user it logs in anonymously. It connects when first used, and needs no closing.
 */
export function ftpOrigin(url: string | URL, options: FtpOriginOptions = {}): Origin {
  checkOptions('ftpOrigin', options, [...REMOTE_ORIGIN_OPTIONS, 'maxConnections']);
  const address = serverAddress(url, ['ftp', 'ftps'], options);
  const connections = new Connections(address, checkInteger('maxConnections', options.maxConnections ?? 8, 1, 1024));
  const memory = new ListingMemory();

  async function find(connection: Connection, path: string): Promise<Found | undefined> {
    const found = await new RemoteTree(connection).find(path);
    if (!found && path === '/') throw noDirectory(address, path);
    memory.correct(path, found?.info);
    return found;
  }

  async function list(path: string, signal: AbortSignal | undefined): Promise<FileInfo[]> {
    const { real, rows } = await connections.use(signal, async (connection) => {
      const tree = new RemoteTree(connection);
      const entered = await tree.enter(path);
      if (entered === undefined) throw noDirectory(address, path);
      return { real: entered, rows: await tree.rows() };
    });
    const named = rows.filter(({ name }) => isName(name) && isPath(joinPath(path, name)));
    const infos = new Map<string, FileInfo>();
    for (let first = 0; first < named.length; first += ROWS_PER_SLOT) {
      await connections.use(signal, async (connection) => {
        const tree = new RemoteTree(connection);
        for (const row of named.slice(first, first + ROWS_PER_SLOT)) {
          const info = await describe(tree, joinPath(path, row.name), joinPath(real, row.name), row);
          if (info) infos.set(info.path, info);
        }
      });
    }
    return [...infos.values()].sort(byPath);
  }

  async function describe(
    tree: RemoteTree,
    path: string,
    real: string,
    row: ListedFile,
  ): Promise<FileInfo | undefined> {
    if (row.isDirectory) return directoryInfo(path);
    if (row.isSymbolicLink) return describeLink(tree, path);
    if (!row.isFile) return undefined;
    return memory.recall(path, `${row.rawModifiedAt} ${row.size}`, {
      ask: () => tree.describe(path, real),
      // With 421 the server closes the connection.
      concernsOneFile: (error) => error instanceof FTPError && error.code !== 421,
    });
  }

  async function* bodyOf(
    connection: Connection,
    giveBack: () => void,
    file: Found,
    span: Required<ByteRange>,
    signal: AbortSignal | undefined,
  ): AsyncGenerator<Uint8Array> {
    try {
      yield* download(connection, file, span, signal);
    } catch (error) {
      throw connections.explain(error, signal);
    }
    const look = (over: Connection) => new RemoteTree(over).describe(file.info.path, file.real);
    // The version is checked again on the download's own connection if that is still open, to avoid queueing for
    // another.
    const after = await look(connection).catch(() => {
      connection.client.close();
      giveBack();
      return connections.use(signal, look);
    });
    confirmUnchanged(file.info, after);
  }

  return {
    id: address.id,

    async list(path, call) {
      checkCallOptions('list', call);
      return list(checkPath(path), call?.signal);
    },

    async stat(path, call) {
      checkCallOptions('stat', call);
      checkPath(path);
      return (await connections.use(call?.signal, (connection) => find(connection, path)))?.info;
    },

    async read(path, call) {
      checkCallOptions('read', call, READ_OPTIONS);
      checkPath(path);
      const range = checkRange(call);
      const signal = call?.signal;
      return connections.use(signal, async (connection, keep) => {
        const file = await find(connection, path);
        if (file?.info.kind !== 'file') return undefined;
        const span = clampRange(range, file.info.size);
        if (span.start === span.end) return { info: file.info, body: noBytes() };
        const giveBack = keep();
        const chunks = exactly(bodyOf(connection, giveBack, file, span, signal), span.end - span.start, path);
        return { info: file.info, body: heldBody(chunks, async () => giveBack(), signal) };
      });
    },
  };
}

/** Undefined for a link that dangles, leads out of the origin, or leads to an ancestor and so makes a cycle. */
async function describeLink(tree: RemoteTree, path: string): Promise<FileInfo | undefined> {
  const target = await tree.find(path).catch(tolerate('FORBIDDEN'));
  if (target?.info.kind !== 'directory') return target?.info;
  for (let below = path; below !== '/'; below = parentOf(below)) {
    const above = await tree.enter(parentOf(below));
    if (above === undefined || isWithin(above, target.real)) return undefined;
  }
  return target.info;
}
