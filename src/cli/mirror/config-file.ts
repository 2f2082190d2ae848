import { closeSync, openSync, readSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { getNodeValue, type Node, type ParseError, parseTree, printParseErrorCode } from 'jsonc-parser';
import { checkInteger, checkText, invalid } from '../../core/arguments.js';
import { CoveyError, reasonOf, show } from '../../core/errors.js';

const MAX_FILE_BYTES = 1024 * 1024;

interface Source {
  readonly file: string;
  readonly text: string;
}

/** One value of the config file. It knows its line and column, and gives them in every error. */
export class Setting {
  readonly #source: Source;
  readonly #node: Node;
  /** Such as `edge.directories[1]`. */
  readonly name: string;

  /** The file is JSON, and may have comments and trailing commas. */
  static ofFile(file: string): Setting {
    const source = { file, text: decode(file, readSmallFile(file)) };
    const errors: ParseError[] = [];
    const root = parse(source, errors);
    const [error] = errors;
    if (error) {
      const problem = printParseErrorCode(error.error).replace(/\B[A-Z]/g, ' $&');
      throw mistake(`${placeOf(source, error.offset)}: this is not JSON: ${problem.toLowerCase()}.`);
    }
    if (!root) throw mistake(`${file} is empty. See covey mirror --help for an example.`);
    return new Setting(source, root, '');
  }

  private constructor(source: Source, node: Node, name: string) {
    this.#source = source;
    this.#node = node;
    this.name = name;
  }

  get value(): unknown {
    return getNodeValue(this.#node);
  }

  /** Gives an error this setting's place in the file. */
  blame(error: unknown): CoveyError {
    const text = error instanceof CoveyError ? error.message.slice(error.code.length + 2) : reasonOf(error);
    const code = error instanceof CoveyError && error.code !== 'TOO_LARGE' ? error.code : 'INVALID_ARGUMENT';
    return new CoveyError(code, `${placeOf(this.#source, this.#node.offset)}: ${text}`, { cause: error });
  }

  wrong(problem: string): CoveyError {
    return this.blame(new Error(`${this.#subject} ${problem}`));
  }

  check<T>(check: (name: string, value: unknown) => T): T {
    try {
      return check(this.#subject, this.value);
    } catch (error) {
      throw this.blame(error);
    }
  }

  text(): string {
    return this.check((name, value) => checkText(name, value, 4096));
  }

  integer(min: number, max?: number): number {
    return this.check((name, value) => checkInteger(name, value, min, max));
  }

  /** The value as a path, resolved against the config file's folder so that the working directory does not matter. */
  localPath(): string {
    return resolve(dirname(this.#source.file), this.text());
  }

  items(): Setting[] {
    if (this.#node.type !== 'array') throw this.blame(invalid(this.#subject, 'an array', this.value));
    return (this.#node.children ?? []).map((node, index) => new Setting(this.#source, node, `${this.name}[${index}]`));
  }

  /** The members of an object. `checkKey` throws for a key that does not belong. */
  entries(checkKey: (key: string) => unknown = () => {}): Map<string, Setting> {
    if (this.#node.type !== 'object') throw this.blame(invalid(this.#subject, 'an object', this.value));
    const members = new Map<string, Setting>();
    for (const { children: [keyNode, node] = [] } of this.#node.children ?? []) {
      if (!keyNode || !node) continue;
      const key: string = keyNode.value;
      const name = /^\w+$/.test(key) ? `${this.name}.${key}`.replace(/^\./, '') : `${this.name}[${show(key)}]`;
      const keySetting = new Setting(this.#source, keyNode, name);
      if (members.has(key)) throw keySetting.wrong('is set twice.');
      keySetting.check(() => checkKey(key));
      members.set(key, new Setting(this.#source, node, name));
    }
    return members;
  }

  /** The members of an object that may have only the `known` keys, so that a misspelt one is not ignored. */
  fields<const Key extends string>(...known: Key[]): Partial<Record<Key, Setting>> {
    const members = this.entries((key) => {
      if (known.some((name) => name === key)) return;
      throw new Error(`${this.#subject} has no setting ${show(key)}. It takes ${known.join(', ')}.`);
    });
    return Object.fromEntries(members) as Partial<Record<Key, Setting>>;
  }

  get #subject(): string {
    return this.name || 'the config';
  }
}

function parse({ file, text }: Source, errors: ParseError[]): Node | undefined {
  try {
    return parseTree(text, errors, { allowTrailingComma: true, allowEmptyContent: true });
  } catch {
    // The parser reports syntax errors in `errors`. It throws only when it runs out of stack.
    throw mistake(`${file} is nested too deeply to be a config.`);
  }
}

/** Reads a file of up to MAX_FILE_BYTES. It stops at the limit even on a pipe or device, whose size is unknown. */
export function readSmallFile(file: string): Buffer {
  const buffer = Buffer.alloc(MAX_FILE_BYTES + 1);
  let size = 0;
  try {
    const descriptor = openSync(file, 'r');
    try {
      for (let read = 1; read > 0 && size < buffer.length; size += read) {
        read = readSync(descriptor, buffer, size, buffer.length - size, null);
      }
    } finally {
      closeSync(descriptor);
    }
  } catch (error) {
    throw mistake(`cannot read ${file} (${reasonOf(error)}).`);
  }
  if (size > MAX_FILE_BYTES) throw mistake(`${file} is over the limit of ${MAX_FILE_BYTES} bytes.`);
  return buffer.subarray(0, size);
}

/**
 * Decodes UTF-8, or the UTF-16 that Windows tools write. Legacy code pages cannot be told apart, so they are refused.
 */
function decode(file: string, bytes: Buffer): string {
  const [first, second] = bytes;
  const little = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0);
  const big = (first === 0xfe && second === 0xff) || (first === 0 && second !== 0);
  const encoding = little ? 'utf-16le' : big ? 'utf-16be' : 'utf-8';
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    const text = new TextDecoder(encoding).decode(bytes);
    throw mistake(`${placeOf({ file, text }, text.indexOf('\uFFFD'))}: this is not UTF-8. Save the file as UTF-8.`);
  }
}

function placeOf({ file, text }: Source, offset: number): string {
  const lines = text.slice(0, offset).split(/\r\n|\r|\n/);
  return `${file}:${lines.length}:${(lines.at(-1)?.length ?? 0) + 1}`;
}

function mistake(text: string): CoveyError {
  return new CoveyError('INVALID_ARGUMENT', text);
}
