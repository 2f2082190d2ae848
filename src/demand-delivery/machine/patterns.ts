import { checkText, invalid } from '../../core/arguments.js';
import { MAX_PATH_LENGTH } from '../../core/paths.js';

const WILDCARDS: Readonly<Record<string, string>> = { '**/': '(?:.*/)?', '**': '.*', '*': '[^/]*', '?': '[^/]' };

/** `*` and `?` match within a name, and `**` across names. A pattern without a first slash may begin in any directory. */
export function compilePattern(pattern: string): RegExp {
  const source = pattern.replace(/\*\*\/|\*\*|[*?\\^$.+()[\]{}|]/g, (token) => WILDCARDS[token] ?? `\\${token}`);
  return new RegExp(`${pattern.startsWith('/') ? '^' : '/'}${source}$`, 'su');
}

export function checkPatterns(name: string, patterns: unknown): string[] {
  if (!Array.isArray(patterns)) throw invalid(name, 'an array such as ["/pub/**/*.iso"]', patterns);
  return patterns.map((pattern, index) => checkText(`${name}[${index}]`, pattern, MAX_PATH_LENGTH));
}
