// Finds and loads the entry points of a built package, through the `exports` of its package.json.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

/** How a program loads the package. */
export type Format = 'import' | 'require';

/** The parts of one build that write and open stored data. Today's types describe the release's build as well. */
export type Build = typeof import('covey-cache') & typeof import('covey-cache/node');

interface Manifest {
  readonly name: string;
  readonly exports: Record<string, { readonly import: { readonly default: string } }>;
}

const manifestOf = (root: string): Manifest => JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));

/** What users of the package in `root` can import, such as 'covey-cache/node'. */
export function specifiersOf(root: string): string[] {
  const { name, exports } = manifestOf(root);
  return Object.keys(exports)
    .filter((subpath) => subpath !== './package.json')
    .map((subpath) => name + subpath.slice(1));
}

/** Loads the package in `root` by file, since tsx would take the package's name to mean today's source. */
export async function loadBuild(root: string): Promise<Build> {
  const { exports } = manifestOf(root);
  const load = (subpath: string): Promise<object> => {
    const file = exports[subpath]?.import.default;
    if (!file) throw new Error(`The package in ${root} does not export ${subpath}.`);
    return import(pathToFileURL(join(root, file)).href);
  };
  return { ...(await load('.')), ...(await load('./node')) } as Build;
}
