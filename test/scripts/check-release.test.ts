import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { buildRelease } from '../../scripts/release/build.js';
import { declaredNames } from '../../scripts/release/declared-names.js';
import { expectNoneLost } from '../../scripts/release/lost-names.js';
import { runtimeNames } from '../../scripts/release/runtime-names.js';
import { bytes, expectContent, expectListing } from '../../scripts/release/stored/content.js';
import { scratchFolder } from '../support/scratch.js';

/** Makes a built package of one entry point from `files`, and gives its folder. */
function packageOf(files) {
  const folder = scratchFolder();
  const all = {
    'package.json': JSON.stringify({ name: 'p', exports: { '.': { import: './a.mjs', require: './a.cjs' } } }),
    'tsconfig.json': JSON.stringify({ compilerOptions: { module: 'nodenext', lib: ['es5'], types: [] } }),
    ...files,
  };
  for (const [file, text] of Object.entries(all)) writeFileSync(join(folder, file), text);
  return folder;
}

const gone = (...names) => new Error(names.map((name) => `p: ${name} is gone.`).join('\n'));

test('lost declarations are named, and new, moved or private ones are not', () => {
  const declared = (text) => declaredNames(packageOf({ 'a.d.mts': `${text} export {};` }), 'import');
  const released = declared(`
    export declare class A { static make(): A; private secret; kept(): void; hidden(): void }
    export declare class B {}
    export interface C { moved: 1; dropped?: 1 }
    export type D = { left: 1 } | { right: 1 };`);
  const today = declared(`
    export declare class A { kept(): void; private hidden; added(): void }
    export interface B {}
    interface Base { moved: 1 }
    export interface C extends Base {}
    export type D = { left: 1 };`);
  expectNoneLost(released, released);
  expect(() => expectNoneLost(released, today)).toThrow(
    gone('value A.make', 'type A.hidden', 'value B', 'value B.prototype', 'type C.dropped', 'type D.right'),
  );
});

test('a value that only one format lost is noticed', () => {
  const folder = packageOf({
    'a.mjs': 'export const a = 1, b = () => {};',
    'a.cjs': 'exports.a = 1; exports.b = undefined;',
  });
  expect(() => expectNoneLost(runtimeNames(folder, 'import'), runtimeNames(folder, 'require'))).toThrow(
    gone('function b'),
  );
});

test('a release without names does not pass', () => {
  expect(() => expectNoneLost([], [])).toThrow('nothing was compared');
});

test('other bytes, a missing empty file, a revived file and an extra listed one are noticed', async () => {
  await expectContent({ '/a': bytes('a') }, async () => Buffer.from(bytes('a')));
  await expect(expectContent({ '/a': bytes('a') }, async () => bytes('b'))).rejects.toThrow('/a');
  await expect(expectContent({ '/a': new Uint8Array() }, async () => undefined)).rejects.toThrow('/a');
  await expect(expectContent({ '/a': undefined }, async () => bytes('a'))).rejects.toThrow('/a');
  const tree = { list: async () => [{ kind: 'file', path: '/docs/a', size: 1000 }] };
  await expectListing({ '/docs/a': bytes('a') }, tree);
  await expect(expectListing({ '/docs/a': undefined }, tree)).rejects.toThrow('/docs/a');
});

test('a commit that the history lacks is explained', () => {
  expect(() => buildRelease('0'.repeat(40))).toThrow('git fetch --unshallow');
});
