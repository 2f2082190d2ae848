import { isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { errnoOf } from '../../adapters/shared/file-system/errno.js';
import { CoveyError, reasonOf } from '../../core/errors.js';

export const MAX_LINE_BYTES = 1024 * 1024;
const SAMPLE_LINES = 100;
const LONG_SAMPLE = { lines: 5000, characters: 16 * 2 ** 20 };

/** The first bytes of files that are not text, read as Latin-1, and the problem to report for each. */
const NOT_TEXT: readonly (readonly [start: RegExp, problem: string])[] = [
  [/^PK\cC\cD/, 'is a zip archive or a spreadsheet. Unpack it, or save it as CSV'],
  [/^\xd0\xcf\cQ\xe0/, 'is a spreadsheet. Save it as CSV'],
  [/^(BZh\d1AY|\xfd7zXZ|\(\xb5\/\xfd)/, 'is compressed with bzip2, xz or zstd. Unpack it, or use gzip'],
  [/^(\xff\xfe\0\0|\0\0\xfe\xff)/, 'is in UTF-32. Save it as UTF-8'],
];

const READ_PROBLEMS = new Map([
  ['ENOENT', 'does not exist'],
  ['EISDIR', 'is a folder. Name a file in it'],
  ['EACCES', 'cannot be read: permission is denied'],
  ['Z_BUF_ERROR', 'is a gzip file that was cut short'],
  ['Z_DATA_ERROR', 'is a damaged gzip file'],
]);

/** A text file, whatever its compression, encoding and line ends. */
export interface Lines {
  readonly name: string;
  /** The first lines, by which to tell its format. */
  readonly sample: readonly string[];
  /** Every line, from the first. It can be read once. */
  readonly all: AsyncIterable<string>;
  close(): void;
}

export function badFile(name: string, problem: string): CoveyError {
  return new CoveyError('INVALID_ARGUMENT', `${name} ${problem}.`);
}

/** Opens a file, or standard input for "-". */
export async function openLines(file: string): Promise<Lines> {
  const name = file === '-' ? 'standard input' : file;
  const source = file === '-' ? process.stdin : createReadStream(file);
  const close = (): void => void source.destroy();
  try {
    let filled = 0;
    const [sample, all] = await peek(linesOf(source, name), (line) => line.trim() !== '' && ++filled === SAMPLE_LINES);
    return { name, sample, all, close };
  } catch (error) {
    close();
    throw error;
  }
}

/** The same file with a longer sample. It takes the place of `lines`, whose `all` must not have been read. */
export async function withLongSample(lines: Lines): Promise<Lines> {
  let [count, characters] = [0, 0];
  const [sample, all] = await peek(lines.all, (line) => {
    characters += line.length;
    return ++count >= LONG_SAMPLE.lines || characters >= LONG_SAMPLE.characters;
  });
  return { ...lines, sample, all };
}

async function* linesOf(source: AsyncIterable<Buffer>, name: string): AsyncGenerator<string> {
  let rest = '';
  let number = 0;
  const decode = (raw: string): string => {
    if (raw.includes('\0')) throw badFile(name, `has a NUL byte in line ${number + 1}, so it is not text`);
    number++;
    if (!/[\x80-\xff]/.test(raw)) return raw;
    // A line that is not UTF-8 is kept as Latin-1. Keys are only compared, so its real code page does not matter.
    const bytes = Buffer.from(raw, 'latin1');
    // Files that were joined have byte-order marks within them too.
    return isUtf8(bytes) ? bytes.toString().replace(/^\ufeff/, '') : raw;
  };
  try {
    for await (const chunk of await asUtf8(await unzipped(source), name)) {
      // A final CR waits for the next chunk, which may begin with its LF.
      const lines = (rest + chunk.toString('latin1')).split(/\r\n|\n|\r(?!$)/);
      rest = lines.pop() ?? '';
      for (const line of lines) yield decode(line);
      if (rest.length > MAX_LINE_BYTES) throw badFile(name, `has over ${MAX_LINE_BYTES} bytes in line ${number + 1}`);
    }
    // DOS programs end a file with Ctrl-Z.
    if (rest !== '') yield decode(rest.replace(/[\r\cZ]$/, ''));
  } catch (error) {
    if (error instanceof CoveyError) throw error;
    throw badFile(name, READ_PROBLEMS.get(errnoOf(error) ?? '') ?? `cannot be read: ${reasonOf(error)}`);
  }
}

async function unzipped(source: AsyncIterable<Buffer>): Promise<AsyncIterable<Buffer>> {
  const [start, bytes] = await startOf(source);
  // An error anywhere in the pipeline also destroys the returned stream, so its reader sees the error.
  return start.startsWith('\x1f\x8b') ? pipeline(Readable.from(bytes), createGunzip(), () => {}) : bytes;
}

async function asUtf8(source: AsyncIterable<Buffer>, name: string): Promise<AsyncIterable<Buffer>> {
  const [start, bytes] = await startOf(source);
  for (const [pattern, problem] of NOT_TEXT) if (pattern.test(start)) throw badFile(name, problem);
  // Without its mark, UTF-16 shows itself by the NUL beside each Latin character.
  if (/^(\xff\xfe|([^\0]\0){2})/.test(start)) return transcoded(bytes, 'utf-16le');
  if (/^(\xfe\xff|(\0[^\0]){2})/.test(start)) return transcoded(bytes, 'utf-16be');
  return bytes;
}

async function* transcoded(bytes: AsyncIterable<Buffer>, encoding: string): AsyncGenerator<Buffer> {
  const decoder = new TextDecoder(encoding, { fatal: true });
  for await (const chunk of bytes) yield Buffer.from(decoder.decode(chunk, { stream: true }));
  yield Buffer.from(decoder.decode());
}

async function startOf(source: AsyncIterable<Buffer>): Promise<[start: string, all: AsyncIterable<Buffer>]> {
  let seen = 0;
  const [head, all] = await peek(source, (chunk) => {
    seen += chunk.length;
    return seen >= 8;
  });
  return [Buffer.concat(head).toString('latin1', 0, 8), all];
}

/** Reads items until `enough` is true. Returns those items, and a stream that starts again from the first. */
async function peek<T>(source: AsyncIterable<T>, enough: (item: T) => boolean): Promise<[T[], AsyncIterable<T>]> {
  const iterator = source[Symbol.asyncIterator]();
  const head: T[] = [];
  for (let next = await iterator.next(); !next.done; next = await iterator.next()) {
    head.push(next.value);
    if (enough(next.value)) break;
  }
  async function* all(): AsyncGenerator<T> {
    yield* head;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return [head, all()];
}
