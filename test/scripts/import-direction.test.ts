import { spawnSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder } from '../support/scratch.js';

function check(sources) {
  const folder = scratchFolder();
  for (const [file, text] of Object.entries(sources)) {
    mkdirSync(dirname(join(folder, file)), { recursive: true });
    writeFileSync(join(folder, file), text);
  }
  const args = ['--import', 'tsx', 'scripts/import-direction.ts', folder];
  const { status, stderr } = spawnSync(process.execPath, args, { encoding: 'utf8' });
  return { status, problems: stderr.split('\n').filter(Boolean) };
}

const SOUND = {
  'index.ts': "export * from './token-owner/a.js';",
  'core/a.ts': "import { sha256 } from '#sha256'; // import 'node:fs';",
  'link/a.ts': "import '../core/a.js';",
  'token-owner/a.ts': "import '../link/a.js'; import 'eventemitter3';",
  'adapters/a.ts': "import 'node:fs'; import '../token-owner/a.js';",
};

test('imports that point down pass', () => {
  expect(check(SOUND)).toEqual({ status: 0, problems: [] });
});

test('each kind of wrong import is named', () => {
  const { status, problems } = check({
    ...SOUND,
    'core/b.ts': "import type { A } from '../link/a.js';",
    'final-writer/a.ts': "const other = await import('../token-owner/a.js');",
    'link/a.ts': "import 'node:net'; import 'fs'; import 'ioredis';",
    'runtime/a.ts': "import 'covey-cache/node'; import '../../bench/a.js';",
    'stray/a.ts': '',
  });
  expect(problems).toEqual([
    'core/b.ts imports link/a.ts, but link is not below core.',
    'final-writer/a.ts imports token-owner/a.ts, but token-owner is not below final-writer.',
    'runtime/a.ts imports the package by name. Use a relative path.',
    'runtime/a.ts imports ../../bench/a.js, which is not among the sources.',
    'stray/a.ts is in no known layer.',
    'index.ts → token-owner/a.ts → link/a.ts imports node:net, which browsers lack.',
    'index.ts → token-owner/a.ts → link/a.ts imports fs, which browsers lack.',
    'index.ts → token-owner/a.ts → link/a.ts imports ioredis, which is not installed with the package.',
  ]);
  expect(status).toBe(1);
});

test('a cycle is named with its whole path, even if it is of types alone', () => {
  const { status, problems } = check({
    ...SOUND,
    'core/b.ts': "import type { C } from './c.js';",
    'core/c.ts': "export type { D } from './d.js';",
    'core/d.ts': "import type { B } from './b.js';",
    // Two ways to one file are no cycle.
    'link/b.ts': "import './a.js'; import '../core/a.js';",
  });
  expect(problems).toEqual(['core/b.ts → core/c.ts → core/d.ts → core/b.ts is an import cycle.']);
  expect(status).toBe(1);
});

test('a machine may not wait, read a clock or draw a random number', () => {
  const uses = {
    async: 'class A { async step() {} }',
    Promise: 'let answer: Promise<void>;',
    PromiseLike: 'let answer: PromiseLike<void>;',
    AbortSignal: 'interface Call { signal: AbortSignal }',
    setTimeout: 'setTimeout(step, 1);',
    setInterval: 'setInterval(step, 1);',
    setImmediate: 'setImmediate(step);',
    queueMicrotask: 'queueMicrotask(step);',
    'Date.now': 'const now = Date.now();',
    'performance.now': 'const now = performance.now();',
    'Math.random': 'const draw = Math.random;',
  };
  const fileOf = (name) => `final-writer/machine/client/uses-${name}.ts`;
  const sources = Object.entries(uses).map(([name, text]) => [fileOf(name), text]);
  const { status, problems } = check({ ...SOUND, ...Object.fromEntries(sources) });
  const expected = Object.keys(uses).map((name) => `${fileOf(name)} is part of a machine, but uses ${name}.`);
  expect(problems.sort()).toEqual(expected.sort());
  expect(status).toBe(1);
});

test('a machine may not import the runtime or a node, and neither may a file of its protocol that it reaches', () => {
  const { status, problems } = check({
    ...SOUND,
    'runtime/driver.ts': '',
    'final-writer/machine/a.ts': "import type { Driver } from '../../runtime/driver.js';",
    'final-writer/machine/b.ts': "import '../node/create.js'; import '../messages.js';",
    'final-writer/messages.ts': "import './api.js';",
    'final-writer/api.ts': "import '../runtime/driver.js'; let answer: Promise<void>;",
    'final-writer/node/create.ts': '',
  });
  expect(problems).toEqual([
    'final-writer/machine/a.ts is part of a machine, but imports runtime/driver.ts.',
    'final-writer/machine/b.ts is part of a machine, but imports final-writer/node/create.ts.',
    'final-writer/api.ts is part of a machine, but uses Promise.',
    'final-writer/api.ts is part of a machine, but imports runtime/driver.ts.',
  ]);
  expect(status).toBe(1);
});

test("a machine's comments and strings, and files that no machine reaches, may be about anything", () => {
  const sources = {
    ...SOUND,
    'runtime/driver.ts': '',
    'final-writer/machine/a.ts': "/** No Promise here. */ const text = 'async Date.now'; const most = Math.max(1, 2);",
    'final-writer/api.ts': 'let answer: Promise<void>;',
    'final-writer/node/create.ts':
      "import '../machine/a.js'; import '../../runtime/driver.js'; async function run() {}",
  };
  expect(check(sources)).toEqual({ status: 0, problems: [] });
});
