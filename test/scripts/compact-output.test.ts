import { expect, test } from 'vitest';
import { compact } from '../../scripts/compact-output.js';

const lines = (...all) => `${all.join('\n')}\n`;

test('indented comments go, and each statement keeps its line', () => {
  const built = lines(
    '// src/a.ts',
    'class A {',
    '  /**',
    '   * Has a ` in it.',
    '   */',
    '  f() {',
    '    // Why.',
    '    /** Before code. */ g();',
    '    /* @__PURE__ */',
    '    h("// text");',
    '  }',
    '  /** Last. */',
    '}',
  );
  expect(compact(built)).toBe(
    lines(
      '// src/a.ts',
      'class A {',
      '\tf() {',
      '\t\t/** Before code. */ g();',
      '\t\t/* @__PURE__ */',
      '\t\th("// text");',
      '\t}',
      '}',
    ),
  );
});

test('the text of a template literal stays as it is', () => {
  // biome-ignore lint/suspicious/noTemplateCurlyInString: this is the code that is compacted
  const built = lines('a = `', '  // one', '  ${b}', '  /** two */', '  ${`', '    three`}', '  `;');
  expect(compact(built)).toBe(built);
});
