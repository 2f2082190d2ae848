import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('..', import.meta.url));

export const PROTOCOLS = ['token-owner', 'final-writer', 'active-node-cache', 'demand-delivery', 'miss-compensation'];

/** The libraries that are built into the package, and so are not installed with it. */
export const BUNDLED = [
  // These are published only as ES modules, which `require` cannot load everywhere.
  ...['p-queue', 'p-timeout', 'htmlparser2', 'entities', '@noble/hashes'],
  // These would take 2 MB to install, of which the package uses a twentieth.
  ...['csv-parse', 'jsonc-parser', 'tslib'],
];

export const manifest: {
  name: string;
  version: string;
  exports: Record<string, unknown>;
  dependencies: Record<string, string>;
  devDependencies: Record<string, string>;
  peerDependencies?: Record<string, string>;
} = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));

export interface EntryPoint {
  /** Its file name in dist/, without the extension. */
  readonly name: string;
  /** What users import. */
  readonly specifier: string;
  readonly source: string;
}

/** All that package.json exports. */
export const ENTRY_POINTS: readonly EntryPoint[] = Object.keys(manifest.exports)
  .filter((subpath) => subpath !== './package.json')
  .map((subpath) => ({
    name: subpath === '.' ? 'index' : subpath.slice(2),
    specifier: manifest.name + subpath.slice(1),
    source: subpath === '.' ? 'src/index.ts' : `src/entries/${subpath.slice(2)}.ts`,
  }));

export function exists(path: string): boolean {
  return existsSync(join(ROOT, path));
}
