// Keeps the checkout's own dist/ up to date, so that no check passes on an old build.
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { run } from '../checks.js';
import { ENTRY_POINTS, ROOT } from '../package-layout.js';

const BUILD_SETTINGS = [
  'package.json',
  'package-lock.json',
  'tsconfig.json',
  'tsup.config.ts',
  'scripts/package-layout.ts',
];

const modifiedAt = (path: string): number => statSync(join(ROOT, path), { throwIfNoEntry: false })?.mtimeMs ?? 0;

/** Builds the checkout, unless dist/ is whole and newer than all that it is made from. */
export function buildToday(): void {
  // The folders count too: their times show a file that was moved or deleted.
  const sources = readdirSync(join(ROOT, 'src'), { recursive: true, encoding: 'utf8' }).map((name) =>
    join('src', name),
  );
  const outputs = ENTRY_POINTS.flatMap(({ name }) =>
    ['js', 'cjs', 'd.ts', 'd.cts'].map((end) => `dist/${name}.${end}`),
  );
  const changedAt = Math.max(...['src', ...sources, ...BUILD_SETTINGS].map(modifiedAt));
  if (outputs.some((output) => modifiedAt(output) < changedAt)) run(ROOT, 'npm', 'run', 'build');
}
