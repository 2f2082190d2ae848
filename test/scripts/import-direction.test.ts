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
