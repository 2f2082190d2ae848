import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';

const FENCE = /^( *)```(\w*).*\n([\s\S]*?)^\1```/gm;

const pages = [...readdirSync('.'), ...readdirSync('docs', { recursive: true }).map((name) => join('docs', name))]
  .filter((path) => path.endsWith('.md'))
  .map((path) => ({ path, text: readFileSync(path, 'utf8') }));

/** Compiles each TypeScript block as a module of its own, and gives the errors with their places in the pages. */
function compileErrors(pages) {
  const blocks = new Map();
  for (const { path, text } of pages) {
    for (const { 2: language, 3: code, index } of text.matchAll(FENCE)) {
      const line = text.slice(0, index).split('\n').length + 1;
      if (['ts', 'typescript'].includes(language)) blocks.set(resolve(`${path}.${line}.ts`), { path, line, code });
    }
  }
  const { config } = ts.readConfigFile('tsconfig.json', ts.sys.readFile);
  const options = ts.parseJsonConfigFileContent(config, ts.sys, process.cwd()).options;
  const host = ts.createCompilerHost(options);
  host.readFile = (file) => blocks.get(resolve(file))?.code ?? ts.sys.readFile(file);
  const program = ts.createProgram([...blocks.keys()], options, host);
  return [...blocks].flatMap(([file, { path, line }]) => {
    const source = program.getSourceFile(file);
    return [...program.getSyntacticDiagnostics(source), ...program.getSemanticDiagnostics(source)].map((error) => {
      const place = `${path}:${line + source.getLineAndCharacterOfPosition(error.start).line}`;
      return `${place}: ${ts.flattenDiagnosticMessageText(error.messageText, ' ')}`;
    });
  });
}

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
  expect(compileErrors([...pages, wrong])).toEqual(["wrong.md:4: Property 'nope' does not exist on type 'Store'."]);
});

test('every relative link leads to a file, and to a heading that is there', () => {
  const wrong = {
    path: 'docs/wrong.md',
    text: '[a](stores.md#format-1) [b](stores.md#nope) ![c](nope.svg) `[d](code)`',
  };
  expect([...pages, wrong].flatMap(brokenLinks)).toEqual(['docs/wrong.md: stores.md#nope', 'docs/wrong.md: nope.svg']);
});
