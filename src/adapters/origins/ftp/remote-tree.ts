import { posix } from 'node:path';
import { FTPError, type FileInfo as ListedFile, parseList } from 'basic-ftp';
import { CoveyError, show } from '../../../core/errors.js';
import { UNVALIDATED } from '../../../core/file-versions.js';
import { isName, isWithin, joinPath, nameOf, parentOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { isSendable } from '../../shared/ftp-paths.js';
import { directoryInfo } from '../remote/listing-memory.js';
import { type Connection, workingDirectory } from './connections.js';

const NO_SUCH_FILE = 550;
const MAX_LINK_HOPS = 8;

/** What a path stands for. `real` is the server's name for it, with links resolved. */
export interface Found {
  readonly info: FileInfo;
  readonly real: string;
}

/** The files of a server, seen over one connection. Every link is resolved here, and must stay below the root. */
export class RemoteTree {
  readonly #connection: Connection;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  async find(path: string): Promise<Found | undefined> {
    return isSendable(path) ? this.#follow(path, joinPath(this.#connection.root, path), 0) : undefined;
  }

  /** Changes to the origin's directory `path`, and gives its real name. */
  async enter(path: string): Promise<string | undefined> {
    return isSendable(path) ? this.#enter(path, joinPath(this.#connection.root, path)) : undefined;
  }

  /**
   * Lists the directory last entered, or one name in it. It uses LIST, which every server has and which shows where
   * links lead. LIST's times are too coarse for versions, so those come from `describe`.
   */
  async rows(name?: string): Promise<ListedFile[]> {
    const { client } = this.#connection;
    client.availableListCommands = name === undefined ? ['LIST -a', 'LIST'] : [`LIST ./${name}`];
    client.parseList = parseRows;
    return client.list();
  }

  /**
   * Undefined unless `real` is a file. `real` must be absolute: some servers take "MDTM 20260101000000 name" as a
   * command to set a time, and a leading slash rules that out.
   */
  async describe(path: string, real: string): Promise<FileInfo | undefined> {
    const { client } = this.#connection;
    const size = await client.size(real).catch(ifAbsent);
    if (size === undefined) return undefined;
    const modifiedAt = (await client.lastMod(real).catch(ifAbsent))?.getTime();
    // A server that does not know a file's time says 550 too (RFC 3659, section 3.2).
    if (modifiedAt === undefined) return { path, kind: 'file', size, modifiedAt: 0, version: `${UNVALIDATED} ${size}` };
    if (Number.isNaN(modifiedAt)) throw new Error(`MDTM gave no time for ${show(real)}`);
    return { path, kind: 'file', size, modifiedAt, version: `${modifiedAt}-${size}` };
  }

  async #follow(path: string, place: string, hops: number): Promise<Found | undefined> {
    const directory = await this.#enter(path, place);
    if (directory !== undefined) return { info: directoryInfo(path), real: directory };
    const parent = await this.#enter(path, parentOf(place));
    if (parent === undefined || hops > MAX_LINK_HOPS) return undefined;
    const real = joinPath(parent, nameOf(place));
    const info = await this.describe(path, real);
    const row = info && (await this.#rowOf(nameOf(place)));
    if (!info || !row) return undefined;
    if (!row.isSymbolicLink) return { info, real };
    if (!row.link) throw leadsOut(path);
    return this.#follow(path, posix.resolve(parent, row.link), hops + 1);
  }

  async #enter(path: string, place: string): Promise<string | undefined> {
    const { client, root } = this.#connection;
    if (!(await client.cd(place).catch(ifAbsent))) return undefined;
    const real = await workingDirectory(client);
    if (!isWithin(real, root)) throw leadsOut(path);
    return real;
  }

  async #rowOf(name: string): Promise<ListedFile | undefined> {
    const isIt = (row: ListedFile): boolean => row.name === name || row.name === `./${name}`;
    // Servers take some names for patterns, or split them at spaces. Then only the whole listing will do.
    const alone = await this.rows(name).catch((error: unknown) => {
      if (error instanceof FTPError && error.code >= 450) return [];
      throw error;
    });
    return alone.find(isIt) ?? (await this.rows()).find(isIt);
  }
}

/** Parses a listing line by line, so that a name with a line break in it spoils only its own row. */
function parseRows(text: string): ListedFile[] {
  const lines = text.split(/\r?\n/).filter((line) => line.trim() !== '' && !/^total \d/.test(line));
  let understood = lines.length === 0;
  const rows = lines.flatMap((line) => {
    try {
      const parsed = parseList(line);
      understood = true;
      return parsed;
    } catch {
      return [];
    }
  });
  if (!understood) throw new Error(`its listing is in neither Unix nor DOS style: ${show(lines[0])}`);
  return rows.filter(({ name }) => isName(name.replace(/^\.\//, '')) && isSendable(name));
}

function ifAbsent(error: unknown): undefined {
  if (error instanceof FTPError && error.code === NO_SUCH_FILE) return undefined;
  throw error;
}

function leadsOut(path: string): CoveyError {
  return new CoveyError('FORBIDDEN', `${show(path)} leads out of the origin through a symbolic link.`);
}
