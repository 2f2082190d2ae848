import { execFile } from 'node:child_process';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { printTable } from '../table.js';
import { startRole } from './processes.js';

export interface BundleSettings {
  readonly files: number;
  readonly fileBytes: number;
}

export interface Cost {
  readonly files: number;
  readonly addedMb: number;
  readonly seconds: number;
}

type BundleResult = BundleSettings & { readonly out: Cost; readonly in: Cost; readonly listed: number };

const TARGET_MB = 150;

/** Each step has a fresh process, so that its peak of memory is its own. */
export async function measureBundles(settings: BundleSettings): Promise<BundleResult> {
  const folder = await mkdtemp(join(tmpdir(), 'covey-bundles-'));
  const step = async (role: string): Promise<Cost> => {
    await using child = startRole(role, { ...settings, folder });
    return await child.result();
  };
  try {
    await step('hoarder');
    const costs = { out: await step('exporter'), in: await step('importer') };
    const { stdout } = await promisify(execFile)('tar', ['-tf', join(folder, 'bundle.tar')], { maxBuffer: 2 ** 28 });
    return { ...settings, ...costs, listed: stdout.split('\n').filter((name) => name.endsWith('.bin')).length };
  } finally {
    await rm(folder, { recursive: true });
  }
}

export function printBundles(results: readonly BundleResult[]): void {
  printTable(
    'A bundle from one disk store to another',
    ['step', 'files', 'bytes each', 'files moved', 'tar -t lists', 'seconds', 'added MB', 'target MB', 'met'],
    results.flatMap((result) =>
      (['out', 'in'] as const).map((step) => {
        const { files, seconds, addedMb } = result[step];
        const met = addedMb < TARGET_MB && files === result.files && result.listed === files ? 'yes' : 'NO';
        return [step, result.files, result.fileBytes, files, result.listed, seconds, addedMb, TARGET_MB, met];
      }),
    ),
  );
}
