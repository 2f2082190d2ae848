// Reads the manual's pages, and finds the code in them.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Snippet } from './compile.js';

export interface Page {
  readonly path: string;
  readonly text: string;
}

/** Matches a fenced code block. The groups are its indentation, its language and its code. */
export const FENCE = /^( *)```(\w*).*\n([\s\S]*?)^\1```/gm;

/** The Markdown files at the top of `root` and in its docs/, with paths relative to `root`. */
export function readPages(root: string): Page[] {
  const docs = readdirSync(join(root, 'docs'), { recursive: true, encoding: 'utf8' }).map((name) => join('docs', name));
  return [...readdirSync(root), ...docs]
    .filter((path) => path.endsWith('.md'))
    .map((path) => ({ path, text: readFileSync(join(root, path), 'utf8') }));
}

/** Each TypeScript block of a page, as a module of its own. */
export function typeScriptBlocks({ path, text }: Page): Snippet[] {
  return [...text.matchAll(FENCE)]
    .filter(([, , language]) => language === 'ts' || language === 'typescript')
    .map(({ 3: code = '', index }) => {
      const line = text.slice(0, index).split('\n').length + 1;
      return { file: `${path}.${line}.ts`, path, line, code };
    });
}
