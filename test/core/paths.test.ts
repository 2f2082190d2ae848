import { expect, test } from 'vitest';
import { checkPath, isName, isWithin, joinPath, nameOf, parentOf } from '../../src/core/paths.js';

test.each(['/', '/a', '/a/b c/%2e%2e', '/...', '/🐦', '/a\nb', '/a'.repeat(2048)])(
  'a path is kept as it is (%#)',
  (path) => {
    expect(checkPath(path)).toBe(path);
    expect(joinPath(parentOf(path), nameOf(path))).toBe(path);
  },
);

test.each([
  [7, /a string/],
  ['', /absolute/],
  ['a/b', /absolute/],
  ['/a/', /trailing/],
  ['//a', /doubled/],
  ['/a/../b', /"\.\."/],
  ['/.', /"\."/],
  ['/a\0', /NUL/],
  ['/\ud83d', /surrogates/],
  ['/a'.repeat(2049), /TOO_LARGE.*4096/],
  [`/${'a'.repeat(256)}`, /TOO_LARGE.*255/],
])('a bad path is refused with its cause (%#)', (path, cause) => {
  expect(() => checkPath(path)).toThrow(cause);
});

test('a path is within a directory only at a slash', () => {
  expect(['/a', '/a/b', '/ab', '/'].map((path) => isWithin(path, '/a'))).toEqual([true, true, false, false]);
  expect(isWithin('/a', '/')).toBe(true);
});

test('a name is one step', () => {
  expect(['a', '', '..', 'a/b'].filter(isName)).toEqual(['a']);
});
