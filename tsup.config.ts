import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { defineConfig, type Options } from 'tsup';
import ts from 'typescript';
import { BUNDLED, ENTRY_POINTS, exists, manifest, PROTOCOLS } from './scripts/package-layout.js';

type Plugin = NonNullable<Options['esbuildPlugins']>[number];

/** esbuild ignores `importHelpers` and would inline its own support for `using`. TypeScript takes it from tslib. */
const usingFromTslib: Plugin = {
  name: 'using-from-tslib',
  setup(build) {
    const compilerOptions = { target: ts.ScriptTarget.ES2022, module: ts.ModuleKind.ESNext, importHelpers: true };
    build.onLoad({ filter: /\.ts$/ }, ({ path }) => {
      const source = readFileSync(path, 'utf8');
      if (!/\busing\s+[\w$]+\s*(=|:|of\b)/.test(source)) return undefined;
      return { contents: ts.transpileModule(source, { fileName: path, compilerOptions }).outputText, loader: 'js' };
    });
  },
};

/** tsconfig.json maps '#sha256' to Node's hash. In dist/ the choice must be left to the user's runtime or bundler. */
const conditionalImports: Plugin = {
  name: 'conditional-imports',
  setup: (build) => build.onResolve({ filter: /^#/ }, ({ path }) => ({ path, external: true })),
};

function present(entries: [name: string, source: string][]): Record<string, string> {
  return Object.fromEntries(entries.filter(([, source]) => exists(source)));
}

const published = present(ENTRY_POINTS.map(({ name, source }) => [name, source]));

const internal = present([
  ['sha256-node', 'src/core/sha256-node.ts'],
  ['sha256-portable', 'src/core/sha256-portable.ts'],
  // Nothing imports these files. But as an entry each protocol gets a chunk of its own, which a bundler can drop whole.
  ...PROTOCOLS.map((protocol): [string, string] => [protocol, `src/${protocol}/index.ts`]),
]);

const shared: Options = {
  target: 'es2022',
  // One copy of each class, so that `instanceof CoveyError` holds across entry points.
  splitting: true,
  // Rollup then makes the CommonJS. tsup's other way rewrites each `?.` into a call that allocates.
  treeshake: true,
  removeNodeProtocol: false,
  external: Object.keys(manifest.devDependencies).filter((name) => !BUNDLED.includes(name)),
  esbuildPlugins: [conditionalImports, usingFromTslib],
  dts: { entry: published },
};

function licenceOf(name: string): string {
  const file = readdirSync(`node_modules/${name}`).find((each) => each.toLowerCase() === 'license');
  return readFileSync(`node_modules/${name}/${file}`, 'utf8');
}

export default defineConfig(() => {
  // The two builds run side by side, so neither may clean.
  rmSync('dist', { recursive: true, force: true });
  mkdirSync('dist');
  const licences = BUNDLED.map((name) => `${name}\n\n${licenceOf(name)}`);
  writeFileSync('dist/THIRD-PARTY-LICENSES.txt', licences.join('\n'));
  return [
    { ...shared, format: 'esm', entry: { ...published, ...internal, cli: 'src/cli/main.ts' } },
    { ...shared, format: 'cjs', entry: { ...published, ...internal } },
  ];
});
