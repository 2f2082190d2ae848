import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { defineConfig, type Options } from 'tsup';
import ts from 'typescript';
import { compact } from './scripts/compact-output.js';
import { BUNDLED, ENTRY_POINTS, manifest, PROTOCOLS } from './scripts/package-layout.js';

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

const published = Object.fromEntries(ENTRY_POINTS.map(({ name, source }) => [name, source]));

const hashes = { 'sha256-node': 'src/core/sha256-node.ts', 'sha256-portable': 'src/core/sha256-portable.ts' };

/** Nothing imports these files. But as an entry each protocol gets a chunk of its own, which a bundler can drop whole. */
const protocols = Object.fromEntries(PROTOCOLS.map((protocol) => [protocol, `src/${protocol}/index.ts`]));

const shared: Options = {
  target: 'es2022',
  // One copy of each class, so that `instanceof CoveyError` holds across entry points.
  splitting: true,
  // Rollup then makes the CommonJS. tsup's other way rewrites each `?.` into a call that allocates.
  treeshake: true,
  removeNodeProtocol: false,
  external: Object.keys(manifest.devDependencies).filter((name) => !BUNDLED.includes(name)),
  esbuildPlugins: [conditionalImports, usingFromTslib],
  esbuildOptions(options) {
    // For Node, tslib offers a CommonJS file, from which no unused helper could be dropped.
    options.alias = { tslib: 'tslib/tslib.es6.mjs' };
  },
  plugins: [{ name: 'compact', renderChunk: (code) => ({ code: compact(code) }) }],
};

function licenceOf(name: string): string {
  const file = readdirSync(`node_modules/${name}`).find((each) => /^license(\.|$)/i.test(each));
  return readFileSync(`node_modules/${name}/${file}`, 'utf8');
}

export default defineConfig(() => {
  // The two builds run side by side, so neither may clean.
  rmSync('dist', { recursive: true, force: true });
  mkdirSync('dist');
  const licences = BUNDLED.map((name) => `${name}\n\n${licenceOf(name)}`);
  writeFileSync('dist/THIRD-PARTY-LICENSES.txt', licences.join('\n'));
  // The types are built once, as CommonJS, since an ES module can re-export those and not the other way round.
  for (const { name } of ENTRY_POINTS) writeFileSync(`dist/${name}.d.ts`, `export * from './${name}.cjs';\n`);
  return [
    { ...shared, format: 'esm', entry: { ...published, ...hashes, ...protocols, cli: 'src/cli/main.ts' } },
    { ...shared, format: 'cjs', entry: { ...published, ...hashes }, dts: { entry: published } },
  ];
});
