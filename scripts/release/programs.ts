// Compiles the programs that a release came with against another build.
import { ok } from 'node:assert';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { compileErrors, compilerOptionsOf, type Snippet } from '../compile.js';
import { readPages, typeScriptBlocks } from '../doc-pages.js';

function examplesOf(root: string): Snippet[] {
  return readdirSync(join(root, 'examples'), { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.ts'))
    .map((name) => join('examples', name))
    .map((path) => snippetOf(root, path));
}

function snippetOf(root: string, path: string): Snippet {
  return { file: path, path, line: 1, code: readFileSync(join(root, path), 'utf8') };
}

/** Throws unless the examples and the pages' blocks in `release` compile against the built package in `today`. */
export function checkPrograms(release: string, today: string): void {
  const examples = examplesOf(release);
  const blocks = readPages(release).flatMap(typeScriptBlocks);
  ok(examples.length > 0 && blocks.length > 0, 'The examples or the blocks of the release were not found.');
  // Inside today's package, and without `paths`, the package's name resolves through today's `exports` to dist/.
  const options = { ...compilerOptionsOf(release), paths: undefined };
  const typeUses = snippetOf(today, 'scripts/release/type-uses.ts');
  const errors = [
    ...compileErrors([typeUses], join(release, 'released-programs'), options),
    ...compileErrors([...examples, ...blocks, typeUses], join(today, 'released-programs'), options),
  ];
  ok(errors.length === 0, errors.join('\n'));
}
