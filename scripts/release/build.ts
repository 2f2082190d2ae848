// Builds the last release from the git history.
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { run } from '../checks.js';
import { manifest, ROOT } from '../package-layout.js';

export const RELEASE_COMMIT = 'ffb2645';

/**
 * Gives the folder that holds the files of a released commit and their dist/. Only the first call for a commit builds.
 *
 * The folder lies in a node_modules, where tsx and Vitest do not redirect imports such as '#sha256' to today's source.
 */
export function buildRelease(commit: string = RELEASE_COMMIT): string {
  const built = join(ROOT, 'temp', `release-${commit}`, 'node_modules', manifest.name);
  if (existsSync(built)) return built;
  expectInHistory(commit);
  mkdirSync(dirname(built), { recursive: true });
  // The build gets its final name only once it is whole, so an interrupted one is never reused.
  const staging = mkdtempSync(join(ROOT, 'temp', 'building-'));
  try {
    run(ROOT, 'git', 'archive', '--output', join(staging, 'source.tar'), commit);
    run(staging, 'tar', '-xf', 'source.tar');
    symlinkSync(join(ROOT, 'node_modules'), join(staging, 'node_modules'));
    run(staging, 'npm', 'run', 'build');
    // From its final place, the release finds the checkout's node_modules by looking upward.
    for (const name of ['source.tar', 'node_modules']) rmSync(join(staging, name));
    renameSync(staging, built);
  } catch (error) {
    // Another process may have finished the same build first.
    if (!existsSync(built)) throw error;
  } finally {
    rmSync(staging, { recursive: true, force: true });
  }
  return built;
}

function expectInHistory(commit: string): void {
  try {
    run(ROOT, 'git', 'cat-file', '-e', `${commit}^{commit}`);
  } catch (cause) {
    const advice = 'In a shallow clone, run git fetch --unshallow.';
    throw new Error(`The git history lacks the release's commit, ${commit}. ${advice}`, { cause });
  }
}
