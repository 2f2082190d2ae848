import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { compileErrors, compilerOptionsOf } from '../scripts/compile.js';
import { FENCE, readPages, typeScriptBlocks } from '../scripts/doc-pages.js';

const pages = readPages('.');

/** As GitHub makes them. */
function anchorsOf(text) {
  return [...text.replace(FENCE, '').matchAll(/^#+ +(.+)/gm)].map(([, heading]) =>
    heading
      .trim()
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_ -]/gu, '')
      .replaceAll(' ', '-'),
  );
}

function brokenLinks({ path, text }) {
  const prose = text.replace(FENCE, '').replace(/`[^`\n]*`/g, '');
  const links = [...prose.matchAll(/\]\(([^)\s]+)|^\[[^\]]+\]: +(\S+)|\b(?:src|href)="([^"]+)"/gm)];
  return links
    .map((match) => match[1] ?? match[2] ?? match[3])
    .filter((link) => {
      if (/^[a-z]+:/.test(link)) return false;
      const [file, anchor] = decodeURI(link).split('#');
      const target = file === '' ? path : join(dirname(path), file);
      if (!existsSync(target)) return true;
      return (
        anchor !== undefined && target.endsWith('.md') && !anchorsOf(readFileSync(target, 'utf8')).includes(anchor)
      );
    })
    .map((link) => `${path}: ${link}`);
}

test('every TypeScript block compiles against the real API', () => {
  const wrong = {
    path: 'wrong.md',
    text: "# Title\n```ts\nimport { memoryStore } from 'covey-cache';\nmemoryStore().nope();\n```\n",
  };
  const errors = compileErrors([...pages, wrong].flatMap(typeScriptBlocks), '.', compilerOptionsOf('.'));
  expect(errors).toEqual(["wrong.md:4: Property 'nope' does not exist on type 'Store'."]);
});

test('every relative link leads to a file, and to a heading that is there', () => {
  const wrong = {
    path: 'docs/wrong.md',
    text: '[a](adapters/stores.md#format-1) [b](adapters/stores.md#nope) ![c](nope.svg) `[d](code)`',
  };
  expect([...pages, wrong].flatMap(brokenLinks)).toEqual([
    'docs/wrong.md: adapters/stores.md#nope',
    'docs/wrong.md: nope.svg',
  ]);
});
