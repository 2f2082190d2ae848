import { checkBoolean, checkNumber, checkOptions, checkText, invalid } from '../../core/arguments.js';
import { show } from '../../core/errors.js';
import { MAX_PATH_LENGTH, parentOf } from '../../core/paths.js';
import { checkPatterns, compilePattern } from './patterns.js';

const DEFAULT_LIFETIME_MS = 60_000;

/**
 * How one mount is mirrored. In a pattern, `*` and `?` match within a name and `**` across names. One with a first slash
 * starts at the mount, and any other in any of its directories.
 */
export interface MountOptions {
  /** With false, the origin is never listed, and edges ask it for each path. Default: as the origin says, or true. */
  listings?: boolean;
  /** Only files that match one of these, or lie in a directory that does, are mirrored. Default: all. */
  include?: readonly string[];
  /** Files and directories that are not mirrored, whatever `include` says. */
  exclude?: readonly string[];
  /** Milliseconds by pattern. The origin is asked about a matching file again after this long. The first match counts. */
  lifetimes?: Readonly<Record<string, number>>;
  /** The lifetime where neither a listing, nor the origin, nor `lifetimes` says how fresh a file is. Default 60,000. */
  lifetimeMs?: number;
}

/** A mount's options, checked and compiled. The methods take paths of the whole tree. */
export class MountRules {
  readonly listings: boolean;
  readonly lifetimeMs: number;
  readonly #prefixLength: number;
  readonly #exclude: readonly RegExp[];
  /** `start` is the text with which every match begins. */
  readonly #include: readonly { readonly pattern: RegExp; readonly start: string }[] | undefined;
  readonly #lifetimes: readonly { readonly pattern: RegExp; readonly lifetimeMs: number }[];

  /** `name` is what errors call the options. */
  constructor(mount: string, options: MountOptions, name = `mountOptions[${show(mount)}]`) {
    checkOptions(name, options, ['listings', 'include', 'exclude', 'lifetimes', 'lifetimeMs']);
    const { listings = true, include, exclude = [], lifetimes = {}, lifetimeMs = DEFAULT_LIFETIME_MS } = options;
    if (typeof lifetimes !== 'object' || lifetimes === null || Array.isArray(lifetimes)) {
      throw invalid(`${name}.lifetimes`, 'an object such as { "InRelease": 5000 }', lifetimes);
    }
    this.listings = checkBoolean(`${name}.listings`, listings);
    this.lifetimeMs = checkNumber(`${name}.lifetimeMs`, lifetimeMs, 0);
    this.#prefixLength = mount === '/' ? 0 : mount.length;
    this.#exclude = checkPatterns(`${name}.exclude`, exclude).map(compileWithoutSlash);
    this.#include =
      include === undefined
        ? undefined
        : checkPatterns(`${name}.include`, include).map((text) => ({
            pattern: compileWithoutSlash(text),
            start: /^\/[^*?]*/.exec(text)?.[0] ?? '',
          }));
    this.#lifetimes = Object.entries(lifetimes).map(([text, value]) => ({
      pattern: compilePattern(checkText(`a pattern of ${name}.lifetimes`, text, MAX_PATH_LENGTH)),
      lifetimeMs: checkNumber(`${name}.lifetimes[${show(text)}]`, value, 0),
    }));
  }

  /** Whether a file is mirrored, or a directory could hold one that is. */
  admits(path: string, kind: 'file' | 'directory'): boolean {
    if (this.#exclude.length === 0 && !this.#include) return true;
    const own = path.slice(this.#prefixLength) || '/';
    const isFile = kind === 'file';
    // With its slash, a directory is matched by the pattern for all that it holds, and so is not even listed.
    if (this.#exclude.some((pattern) => covers(pattern, own) || (!isFile && pattern.test(`${own}/`)))) return false;
    const mayLeadTo = (start: string): boolean => start.startsWith(`${own}/`) || `${own}/`.startsWith(start);
    return this.#include?.some(({ pattern, start }) => (isFile ? covers(pattern, own) : mayLeadTo(start))) ?? true;
  }

  /** The lifetime that a pattern gives the file, if any does. */
  lifetimeOf(path: string): number | undefined {
    return this.#lifetimes.find(({ pattern }) => pattern.test(path.slice(this.#prefixLength)))?.lifetimeMs;
  }
}

/** "tmp/" means the directory "tmp". */
function compileWithoutSlash(pattern: string): RegExp {
  return compilePattern(pattern.replace(/(.)\/$/, '$1'));
}

/** Whether the pattern matches the path or a directory above it. */
function covers(pattern: RegExp, path: string): boolean {
  for (let above = path; !pattern.test(above); above = parentOf(above)) if (parentOf(above) === '/') return false;
  return true;
}
