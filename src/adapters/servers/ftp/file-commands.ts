import { posix } from 'node:path';
import { assertNever } from '../../../core/assert.js';
import { cancelStream } from '../../../core/bytes.js';
import { CoveyError, show } from '../../../core/errors.js';
import { isPath, nameOf, parentOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { isSendable } from '../../shared/ftp-paths.js';
import { exactly } from '../../shared/spans.js';
import { inChunks, inListingOrder } from '../sending.js';
import type { ServerSettings } from '../settings.js';
import type { Reply } from './control-channel.js';
import { factsLine, fitsPattern, longLine, timestampOf } from './listing-lines.js';

/** What one command may use of its session. */
export interface CommandContext {
  readonly argument: string;
  readonly signal: AbortSignal;
  /** Says 150 with `note`, sends the chunks over the data connection, and gives the closing reply. */
  transmit(note: string, chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>): Promise<Reply>;
}

type ListingStyle = 'LIST' | 'NLST' | 'MLSD';

/** The commands that look at the tree, and the client's place in it. */
export class FileCommands {
  readonly #settings: ServerSettings;
  #directory = '/';
  #restartAt = 0;

  constructor(settings: ServerSettings) {
    this.#settings = settings;
  }

  /** As in a file system, ".." at the root stays there. */
  absolute(argument: string): string {
    return posix.resolve(this.#directory, argument);
  }

  printDirectory(): Reply {
    return [257, `"${this.#directory.replaceAll('"', '""')}" is the current directory.`];
  }

  async changeDirectory(command: CommandContext): Promise<Reply> {
    this.#directory = (await this.#find(command, 'directory')).path;
    return [250, 'Directory changed.'];
  }

  async size(command: CommandContext): Promise<Reply> {
    return [213, `${(await this.#find(command, 'file')).size}`];
  }

  async modificationTime(command: CommandContext): Promise<Reply> {
    return [213, timestampOf(await this.#find(command, 'file'))];
  }

  async facts(command: CommandContext): Promise<Reply> {
    const info = await this.#find(command);
    return [250, 'Facts follow.', factsLine(info, info.path), 'End.'];
  }

  restart({ argument }: CommandContext): Reply {
    if (!/^\d{1,15}$/.test(argument)) return [501, 'REST takes a number of bytes.'];
    this.#restartAt = Number(argument);
    return [350, `The next RETR starts at byte ${this.#restartAt}.`];
  }

  async retrieve(command: CommandContext): Promise<Reply> {
    const start = this.#restartAt;
    this.#restartAt = 0;
    const path = this.#resolve(command.argument);
    const file = await this.#settings.origin.read(path, { start, signal: command.signal });
    if (!file) throw missing(path);
    const { size } = file.info;
    try {
      if (start > size) return [554, `The file has only ${size} bytes.`];
      return await command.transmit(`Sending the file (${size} bytes).`, exactly(file.body, size - start, path));
    } finally {
      cancelStream(file.body[Symbol.asyncIterator]());
    }
  }

  async list(command: CommandContext, style: ListingStyle): Promise<Reply> {
    this.#restartAt = 0;
    // Clients pass options of `ls` to the two older commands.
    const argument = style === 'MLSD' ? command.argument : command.argument.replace(/^(-[a-zA-Z]+( |$))+/, '');
    const { infos, prefix } = await this.#select({ ...command, argument }, style !== 'MLSD');
    const nowMs = Date.now();
    function* lines(): Generator<string> {
      for (const info of inListingOrder(infos)) {
        if (isSendable(info.path)) yield `${lineOf(info, style, prefix, nowMs)}\r\n`;
      }
    }
    return command.transmit('Sending the listing.', inChunks(lines()));
  }

  /** `prefix` makes each name one that RETR takes, which is what `mget` expects of NLST. */
  async #select(command: CommandContext, loosely: boolean): Promise<{ infos: readonly FileInfo[]; prefix: string }> {
    const { origin } = this.#settings;
    const { argument, signal } = command;
    const path = this.#resolve(argument);
    const info = await origin.stat(path, { signal });
    if (info?.kind === 'directory') {
      return { infos: await origin.list(path, { signal }), prefix: argument.replace(/[^/]$/, '$&/') };
    }
    if (!loosely || (!info && !/[*?]/.test(nameOf(path)))) throw missing(path);
    const prefix = argument.slice(0, argument.lastIndexOf('/') + 1);
    if (info) return { infos: [info], prefix };
    const siblings = await origin.list(parentOf(path), { signal });
    return { infos: siblings.filter((sibling) => fitsPattern(nameOf(sibling.path), nameOf(path))), prefix };
  }

  async #find({ argument, signal }: CommandContext, kind?: FileInfo['kind']): Promise<FileInfo> {
    const path = this.#resolve(argument);
    const info = await this.#settings.origin.stat(path, { signal });
    if (!info || (kind && info.kind !== kind)) throw missing(path);
    return info;
  }

  #resolve(argument: string): string {
    const path = this.absolute(argument);
    if (!isPath(path) || !isSendable(path)) throw missing(argument);
    return path;
  }
}

function lineOf(info: FileInfo, style: ListingStyle, prefix: string, nowMs: number): string {
  switch (style) {
    case 'LIST':
      return longLine(info, nowMs);
    case 'NLST':
      return prefix + nameOf(info.path);
    case 'MLSD':
      return factsLine(info);
    default:
      return assertNever(style, 'style of listing');
  }
}

function missing(path: string): CoveyError {
  return new CoveyError('NOT_FOUND', `there is no ${show(path)}.`);
}
