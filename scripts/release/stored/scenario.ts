// Runs one check of stored data: the release writes it, and today's build opens it.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Build, loadBuild } from '../entry-points.js';

/** One kind of stored data. Only the files in `folder` pass from `write` to `open`. */
export interface Scenario {
  readonly name: string;
  write(release: Build, folder: string): Promise<void>;
  /** Rejects unless all that `write` stored is there. */
  open(today: Build, folder: string): Promise<void>;
}

/** The options of every node: a short lease, since servers wait one out when they start, and patience for a busy machine. */
export const TIMING = { leaseMs: 1000, timeoutMs: 15_000 };
const SCENARIO_LIMIT_MS = 60_000;

/** Has the package in the folder `release` write the scenario's data, and the one in `today` open it. */
export async function checkStored(scenario: Scenario, release: string, today: string): Promise<void> {
  const folder = mkdtempSync(join(tmpdir(), 'covey-release-'));
  const finished = new AbortController();
  const writeAndOpen = async (): Promise<void> => {
    await scenario.write(await loadBuild(release), folder);
    await scenario.open(await loadBuild(today), folder);
  };
  const giveUp = async (): Promise<never> => {
    await sleep(SCENARIO_LIMIT_MS, undefined, { signal: finished.signal });
    throw new Error(`The check did not finish in ${SCENARIO_LIMIT_MS} ms.`);
  };
  try {
    await Promise.race([writeAndOpen(), giveUp()]);
  } finally {
    finished.abort();
    rmSync(folder, { recursive: true, force: true });
  }
}

/** Waits for something that a node does in the background. `what` names it in the error. */
export async function waitFor(what: string, condition: () => boolean | Promise<boolean>): Promise<void> {
  const deadline = performance.now() + TIMING.timeoutMs;
  while (!(await condition())) {
    if (performance.now() > deadline) throw new Error(`Waited in vain for ${what}.`);
    await sleep(20);
  }
}
