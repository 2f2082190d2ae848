import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect, onTestFinished, test, vi } from 'vitest';
import { run } from '../../bench/histories.js';

test('the benchmark counts matching verdicts, and fails on a wrong one', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'covey-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const log = vi.spyOn(console, 'log').mockImplementation(() => {});
  onTestFinished(() => log.mockRestore());
  const history = (name, output) => ({
    name,
    linearizable: true,
    operations: [{ start: 0, end: 1, input: { op: 'cas', from: null, to: 1 }, output }],
  });
  const file = join(folder, 'h.jsonl.gz');
  writeFileSync(
    file,
    gzipSync([history('right', true), history('wrong', false)].map((h) => JSON.stringify(h)).join('\n')),
  );
  await expect(run([file])).rejects.toThrow('Wrong verdicts: wrong');
  expect(log).toHaveBeenCalledWith(expect.stringContaining('1 of 2 verdicts matched'));
});
