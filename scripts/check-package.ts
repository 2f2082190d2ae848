// Checks the package as users get it: packed, and from a git URL, each installed into an empty folder.
// The tarball is made from the working tree and the git install from the last commit. --skip-git leaves that one out.
import { deepStrictEqual, match, ok, strictEqual } from 'node:assert';
import {
  cpSync,
  existsSync,
  lstatSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';
import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';
import { check, run } from './checks.js';
import { ENTRY_POINTS, manifest, PROTOCOLS, ROOT } from './package-layout.js';

/** Guards against growth: it is a little over the present size, which docs/benchmarks.md gives. */
const MAX_BUNDLE_GZIP_BYTES = 72_000;
/** For all of node_modules, after a plain install. */
const MAX_INSTALL_BYTES = 5_000_000;
/** A file counts as whole blocks and a folder as one, much as `du` does on ext4, but alike on every file system. */
const BLOCK_BYTES = 4096;
/** These must load with no optional peer installed, and where `require` cannot load an ES module, as under Jest. */
const SELF_SUFFICIENT = ['index', 'node', 'testing'];

const flags = parseArgs({ options: { 'skip-git': { type: 'boolean' } } }).values;
const scratch = mkdtempSync(join(tmpdir(), 'covey-package-'));
const tool = (name: string): string => join(ROOT, 'node_modules/.bin', name);

/** Runs or compiles the same program as an ES module and as CommonJS. `program` is told how to import. */
function inBothFormats(
  app: string,
  extension: 'js' | 'ts',
  program: (load: (name: string, from: string) => string) => string,
): string[] {
  const commonJs = extension === 'ts' ? 'import' : 'const';
  writeFileSync(
    join(app, `use.m${extension}`),
    program((name, from) => `import * as ${name} from '${from}';`),
  );
  writeFileSync(
    join(app, `use.c${extension}`),
    program((name, from) => `${commonJs} ${name} = require('${from}');`),
  );
  return [`use.m${extension}`, `use.c${extension}`];
}

function checkLoading(app: string, specifiers: string[], nodeFlags: string[] = []): void {
  const files = inBothFormats(
    app,
    'js',
    (load) => `
    ${specifiers.map((specifier, i) => `${load(`entry${i}`, specifier)} if (!Object.keys(entry${i}).length) throw 'empty';`).join('\n')}
    ${load('covey', 'covey-cache')} ${load('node', 'covey-cache/node')}
    (async () => {
      const cache = covey.createCache();
      const value = await cache.getOrSet('k', () => 42);
      await cache.close();
      const error = await node.diskStore('').catch((error) => error);
      console.log(value, error instanceof covey.CoveyError);
    })();`,
  );
  for (const file of files)
    strictEqual(
      run(app, process.execPath, ...nodeFlags, file)
        .replace(/\p{Cc}\[\d+m/gu, '')
        .trim(),
      '42 true',
    );
}

function checkInstallSize(app: string): void {
  const folder = join(app, 'node_modules');
  const entries = ['.', ...readdirSync(folder, { recursive: true, encoding: 'utf8' })].map((name) =>
    lstatSync(join(folder, name)),
  );
  const sizes = entries.filter((entry) => entry.isFile()).map(({ size }) => size);
  const folders = entries.filter((entry) => entry.isDirectory()).length;
  const bytes = sizes.reduce((sum, size) => sum + size, 0);
  const bytesOnDisk = BLOCK_BYTES * sizes.reduce((blocks, size) => blocks + Math.ceil(size / BLOCK_BYTES), folders);
  console.log(`        node_modules: ${bytesOnDisk} bytes on disk, for ${bytes} bytes in ${sizes.length} files`);
  ok(bytesOnDisk < MAX_INSTALL_BYTES, `The limit is ${MAX_INSTALL_BYTES} bytes on disk.`);
}

function checkTypes(app: string): void {
  const files = inBothFormats(
    app,
    'ts',
    (load) => `
    ${ENTRY_POINTS.map(({ specifier }, i) => `${load(`entry${i}`, specifier)} void entry${i};`).join('\n')}
    ${load('covey', 'covey-cache')}
    export const value: Promise<number | undefined> = covey.createCache<number>().get('k');
    // @ts-expect-error: this compiles only if the types were lost
    covey.createCache<number>().set('k', 'text');`,
  );
  run(
    app,
    tool('tsc'),
    '--noEmit',
    '--strict',
    '--module',
    'nodenext',
    '--target',
    'es2022',
    '--types',
    'node',
    ...files,
  );
}

function checkUnderJest(app: string): void {
  cpSync(join(ROOT, 'test/runners'), join(app, 'runners'), { recursive: true });
  run(
    app,
    tool('jest'),
    '--config',
    JSON.stringify({ rootDir: app, testRegex: 'jest\\.cjs$', transform: {}, testTimeout: 120_000 }),
  );
}

function checkCommands(app: string): void {
  const covey = join(app, 'node_modules/.bin/covey');
  strictEqual(run(app, covey, '--version').trim(), manifest.version);
  writeFileSync(join(app, 'keys.csv'), `key,note\n${'a,"x,y"\nb,x\nc,x\n'.repeat(10)}`);
  const { requests, loads, staleReads } = JSON.parse(
    run(app, covey, 'replay', 'keys.csv', '--key-column', 'key', '--nodes', '2', '--json'),
  );
  deepStrictEqual({ requests, loads, staleReads }, { requests: 30, loads: 3, staleReads: 0 });
  const mirror = {
    mounts: { '/local': { folder: '.' } },
    store: 'cache',
    directory: {},
    edge: {},
    http: { port: 8080 },
  };
  writeFileSync(join(app, 'mirror.json'), `// A comment.\n${JSON.stringify(mirror)}`);
  match(run(app, covey, 'mirror', '--config', 'mirror.json', '--check'), /\/local/);
  match(run(app, covey, 'bundle', '--help'), /^ {2}export +Writes/m);
}

async function checkBrowserBundle(app: string): Promise<void> {
  /** The minified bundle, and the package's files that gave it any bytes. */
  const bundle = async (contents: string): Promise<{ code: Uint8Array; files: string[] }> => {
    const options = { bundle: true, minify: true, format: 'esm', platform: 'browser', logLevel: 'silent' } as const;
    const result = await build({ ...options, stdin: { contents, resolveDir: app }, write: false, metafile: true });
    const inputs = Object.values(result.metafile.outputs).flatMap((output) => Object.entries(output.inputs));
    const files = inputs.filter(
      ([file, { bytesInOutput }]) => bytesInOutput > 0 && file.includes(`/${manifest.name}/dist/`),
    );
    return { code: result.outputFiles[0]?.contents ?? new Uint8Array(), files: files.map(([file]) => file) };
  };
  await bundle("export * from 'covey-cache';");
  const cache = await bundle("export { createCache } from 'covey-cache';");
  const gzipBytes = gzipSync(cache.code).length;
  console.log(`        createCache for browsers: ${gzipBytes} bytes minified and gzipped`);

  // A protocol's own files are those that it needs and no other protocol does.
  const needs = await Promise.all(
    PROTOCOLS.map((name) => bundle(`export * from './node_modules/${manifest.name}/dist/${name}.js';`)),
  );
  const included = PROTOCOLS.filter((name, i) => {
    const own = needs[i]?.files.filter((file) => needs.filter(({ files }) => files.includes(file)).length === 1) ?? [];
    ok(own.length > 0, `${name} has no chunk of its own.`);
    return own.some((file) => cache.files.includes(file));
  });
  deepStrictEqual(included, ['token-owner']);
  ok(gzipBytes <= MAX_BUNDLE_GZIP_BYTES, `The limit is ${MAX_BUNDLE_GZIP_BYTES} bytes.`);
}

/** Gives the app what a user of the optional entry points would install, at the versions that are tested. */
function lendPeers(app: string): void {
  const types = readdirSync(join(ROOT, 'node_modules/@types')).map((name) => `@types/${name}`);
  for (const name of [...Object.keys(manifest.peerDependencies ?? {}), ...types]) {
    const link = join(app, 'node_modules', name);
    mkdirSync(dirname(link), { recursive: true });
    if (!existsSync(link)) symlinkSync(join(ROOT, 'node_modules', name), link);
  }
}

async function checkInstall(kind: string, source: string): Promise<string | undefined> {
  const app = join(scratch, kind);
  mkdirSync(app);
  writeFileSync(join(app, 'package.json'), '{ "private": true }');
  const install = (): string => run(app, 'npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', source);
  if (!(await check(`${kind}: installs`, install))) return undefined;
  await check(`${kind}: the install is small`, () => checkInstallSize(app));
  const bare = ENTRY_POINTS.filter(({ name }) => SELF_SUFFICIENT.includes(name)).map(({ specifier }) => specifier);
  await check(`${kind}: import and require work with no peers`, () =>
    checkLoading(app, bare, ['--no-experimental-require-module']),
  );
  await check(`${kind}: every command runs`, () => checkCommands(app));
  lendPeers(app);
  await check(`${kind}: every entry point loads`, () =>
    checkLoading(
      app,
      ENTRY_POINTS.map(({ specifier }) => specifier),
    ),
  );
  await check(`${kind}: every entry point loads under Jest, and its fake timers work`, () => checkUnderJest(app));
  await check(`${kind}: types hold under nodenext, both ways`, () => checkTypes(app));
  return app;
}

try {
  const tarball = join(scratch, `${manifest.name}-${manifest.version}.tgz`);
  if (await check('builds and packs', () => run(ROOT, 'npm', 'pack', '--pack-destination', scratch))) {
    await check('publint', () => run(ROOT, tool('publint'), 'run', tarball, '--strict'));
    await check('attw', () => run(ROOT, tool('attw'), tarball, '--format', 'ascii'));
    const app = await checkInstall('tarball', tarball);
    if (app) await check('createCache bundles small, and without the other protocols', () => checkBrowserBundle(app));
  }
  if (!flags['skip-git']) await checkInstall('git', `git+${pathToFileURL(ROOT).href.replace(/\/$/, '')}`);
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
