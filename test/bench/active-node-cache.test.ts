import { mkdtemp, readdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Experiment, FIXED } from '../../bench/active-node-cache/experiment.js';
import { run } from '../../bench/active-node-cache/index.js';

function measure(tuning, ...workloads) {
  const experiment = new Experiment(tuning, 'eventual');
  return workloads.map((workload) => experiment.run({ operations: 1500, ...workload })).at(-1);
}

test('when updates are rare, adaptive needs no more hops than the weakest limit', () => {
  const hops = (tuning) => measure(tuning, { updateShare: 0.1 }, { updateShare: 0.1 }).hopsPerLookup;
  expect(hops('adaptive')).toBeLessThan(hops(FIXED['(1,4)']));
});

test('after the busy names change, adaptive sends fewer packets than a weak or a strong limit', () => {
  const phases = [0, 1, 1].map((busyTenth) => ({ updateShare: 0.5, busyTenth }));
  const adaptive = measure('adaptive', ...phases).packets;
  for (const name of ['(1,4)', '(6,1)']) expect(adaptive).toBeLessThan(measure(FIXED[name], ...phases).packets);
});

test('the benchmark prints its tables and draws its figures', async () => {
  const folder = await mkdtemp(join(tmpdir(), 'covey-plots-'));
  const log = vi.spyOn(console, 'log').mockImplementation(() => {});
  onTestFinished(() => log.mockRestore());
  onTestFinished(() => rm(folder, { recursive: true }));
  await run(['--operations', '100', '--plots', folder]);
  const printed = log.mock.calls.join('\n');
  expect(printed).toMatch(/no cache +\|( +12.00 \/ 12.00 \/ 0.00 \|){3}/);
  expect(printed).not.toContain('NaN');
  expect(await readdir(folder)).toHaveLength(4);
});
