import { posix } from 'node:path';
import { assertNever } from '../../../core/assert.js';
import { cancelStream } from '../../../core/bytes.js';
import { CoveyError, hasCode, show } from '../../../core/errors.js';
import { isPath, nameOf, parentOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { tolerate } from '../../shared/file-system/errno.js';
import { isSendable } from '../../shared/ftp-paths.js';
import { exactly } from '../../shared/spans.js';
import { inChunks, inListingOrder } from '../sending.js';
import type { ServerSettings } from '../settings.js';
import type { Reply } from './control-channel.js';
import { FACTS, factsLine, fitsPattern, longLine, timestampOf } from './listing-lines.js';

/** What one command may use of its session. */
export interface CommandContext {
  readonly argument: string;
  readonly signal: AbortSignal;
  /** Says 150 with `note`, sends the chunks over the data connection, and gives the closing reply. */
  transmit(note: string, chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>): Promise<Reply>;
}

const MAX_STATUS_LINES = 10_000;

type ListingStyle = 'LIST' | 'NLST' | 'MLSD';

/** The commands that look at the tree, and the client's place in it. */
export class FileCommands {
  readonly #settings: ServerSettings;
  #directory = '/';
  #restartAt = 0;
  #facts = FACTS;

  constructor(settings: ServerSettings) {
    this.#settings = settings;
  }

  /** As in a file system, ".." at the root stays there. */
  absolute(argument: string): string {
    return posix.resolve(this.#directory, argument);
  }

  /** The line of FEAT that names the facts, with a star on those that are selected. */
  get factsFeature(): string {
    return `MLST ${FACTS.map((fact) => `${fact}${this.#facts.includes(fact) ? '*' : ''};`).join('')}`;
  }

  /** OPTS MLST. Facts that are not supported are ignored (RFC 3659, section 7.9). */
  selectFacts(list: string): Reply {
    if (/\s/.test(list)) return [501, 'Give the facts as in "type;size;".'];
    this.#facts = FACTS.filter((fact) => list.toLowerCase().split(';').includes(fact));
    return [200, `MLST OPTS ${this.#facts.map((fact) => `${fact};`).join('')}`.trim()];
  }

  printDirectory(): Reply {
    return [257, `"${this.#directory.replaceAll('"', '""')}" is the current directory.`];
  }

  async changeDirectory(command: CommandContext): Promise<Reply> {
    const { origin } = this.#settings;
    const { signal } = command;
    const path = this.#resolve(command.argument);
    const info = await this.#look(path, signal).catch(tolerate('FORBIDDEN'));
    if (info?.kind === 'file') throw missing(path);
    // A bucket denies that it has directories, but clients enter each one on their way to a file.
    if (!info)
      await origin.list(path, { signal }).catch((error) => hasCode(error, 'FORBIDDEN') || Promise.reject(error));
    this.#directory = path;
    return [250, 'Directory changed.'];
  }

  async size(command: CommandContext): Promise<Reply> {
    return [213, `${(await this.#exactFile(command)).size}`];
  }

  async modificationTime(command: CommandContext): Promise<Reply> {
    const info = await this.#find(command, 'file');
    return info.modifiedAt > 0 ? [213, timestampOf(info)] : [550, 'The time of that file is not known.'];
  }

  async facts(command: CommandContext): Promise<Reply> {
    const info = await this.#find(command);
    return [250, 'Facts follow.', factsLine(info, this.#facts, info.path), 'End.'];
  }

  /** STAT with a path, which is LIST over the control connection (RFC 959, section 4.1.3). */
  async status(command: CommandContext): Promise<Reply> {
    const { infos } = await this.#select({ ...command, argument: withoutFlags(command.argument) });
    const shown = inListingOrder(infos).filter(({ path }) => isSendable(path));
    if (shown.length > MAX_STATUS_LINES) return [450, 'That directory is too large for STAT. Use LIST.'];
    return [213, 'Status follows.', ...shown.map((info) => longLine(info, Date.now())), 'End.'];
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
    const argument = style === 'MLSD' ? command.argument : withoutFlags(command.argument);
    if (style === 'MLSD' && (await this.#find(command)).kind === 'file')
      return [501, 'MLSD takes a directory. Use MLST.'];
    const { infos, prefix } = await this.#select({ ...command, argument });
    const facts = this.#facts;
    const nowMs = Date.now();
    function* lines(): Generator<string> {
      for (const info of inListingOrder(infos)) {
        if (isSendable(info.path)) yield `${lineOf(info, style, { prefix, nowMs, facts })}\r\n`;
      }
    }
    return command.transmit('Sending the listing.', inChunks(lines()));
  }

  /** `prefix` makes each name one that RETR takes, which is what `mget` expects of NLST. */
  async #select(command: CommandContext): Promise<{ infos: readonly FileInfo[]; prefix: string }> {
    const { origin } = this.#settings;
    const { argument, signal } = command;
    const path = this.#resolve(argument);
    const info = await this.#look(path, signal);
    if (info?.kind === 'directory') {
      return { infos: await origin.list(path, { signal }), prefix: argument.replace(/[^/]$/, '$&/') };
    }
    if (!info && !/[*?]/.test(nameOf(path))) throw missing(path);
    const prefix = argument.slice(0, argument.lastIndexOf('/') + 1);
    if (info) return { infos: [info], prefix };
    const siblings = await origin.list(parentOf(path), { signal });
    return { infos: siblings.filter((sibling) => fitsPattern(nameOf(sibling.path), nameOf(path))), prefix };
  }

  async #find({ argument, signal }: CommandContext, kind?: FileInfo['kind']): Promise<FileInfo> {
    const path = this.#resolve(argument);
    const info = await this.#look(path, signal);
    if (!info || (kind && info.kind !== kind)) throw missing(path);
    return info;
  }

  async #exactFile(command: CommandContext): Promise<FileInfo> {
    const found = await this.#find(command, 'file');
    const info = found.provisional ? await this.#settings.origin.stat(found.path, { signal: command.signal }) : found;
    if (!info) throw missing(found.path);
    return info;
  }

  #look(path: string, signal: AbortSignal): Promise<FileInfo | undefined> {
    const { origin } = this.#settings;
    return origin.probe ? origin.probe(path, { signal }) : origin.stat(path, { signal });
  }

  #resolve(argument: string): string {
    const path = this.absolute(argument);
    if (!isPath(path) || !isSendable(path)) throw missing(argument);
    return path;
  }
}

/** Clients pass options of `ls` to the older commands. */
function withoutFlags(argument: string): string {
  return argument.replace(/^(-[a-zA-Z]+( |$))+/, '');
}

function lineOf(
  info: FileInfo,
  style: ListingStyle,
  { prefix, nowMs, facts }: { prefix: string; nowMs: number; facts: readonly string[] },
): string {
  switch (style) {
    case 'LIST':
      return longLine(info, nowMs);
    case 'NLST':
      return prefix + nameOf(info.path);
    case 'MLSD':
      return factsLine(info, facts);
    default:
      return assertNever(style, 'style of listing');
  }
}

function missing(path: string): CoveyError {
  return new CoveyError('NOT_FOUND', `there is no ${show(path)}.`);
}
