// Runs the built package as a fleet over TCP: on each supported runtime alone, and then on all of them together.
// Name some runtimes, such as `bun deno`, to leave the others out.
import { cpSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { buildSync } from 'esbuild';
import { check, run } from './checks.js';
import { manifest, ROOT } from './package-layout.js';
import { buildToday } from './release/today.js';
import { checkFleet } from './runtimes/fleet.js';
import { install, RUNTIMES, type Runtime } from './runtimes/install.js';
import { startMember } from './runtimes/member.js';

function runtimeNamed(name: string): Runtime {
  const runtime = RUNTIMES.find((each) => each.name === name);
  if (runtime) return runtime;
  throw new Error(`There is no runtime ${name}. Choose from ${RUNTIMES.map((each) => each.name).join(', ')}.`);
}

/** Installs dist/ and the member's program in `app`. */
function prepare(app: string): void {
  const copy = join(app, 'package');
  cpSync(join(ROOT, 'dist'), join(copy, 'dist'), { recursive: true });
  // With its scripts, npm would try to build the package again.
  writeFileSync(join(copy, 'package.json'), JSON.stringify({ ...manifest, scripts: undefined }));
  writeFileSync(join(app, 'package.json'), '{ "private": true }');
  run(app, 'npm', 'install', '--install-links', '--prefer-offline', '--no-audit', '--no-fund', copy);
  buildSync({ entryPoints: [join(ROOT, 'scripts/runtimes/member-program.ts')], outfile: join(app, 'member.mjs') });
}

async function runFleet(app: string, runtimes: readonly Runtime[]): Promise<void> {
  const members = runtimes.map((runtime) => startMember(app, install(runtime), [...runtime.args, 'member.mjs']));
  try {
    await checkFleet(app, members);
  } finally {
    for (const member of members) member.signal('SIGKILL');
  }
}

const { positionals } = parseArgs({ allowPositionals: true });
const chosen = positionals.length > 0 ? positionals.map(runtimeNamed) : RUNTIMES;
buildToday();
// The app lies outside the checkout, where Bun would follow tsconfig.json and run the source instead.
const app = mkdtempSync(join(tmpdir(), 'covey-runtimes-'));
try {
  prepare(app);
  for (const runtime of chosen) {
    const version = /\d+\.\d+\.\d+/.exec(run(app, install(runtime), '--version'))?.[0];
    await check(`three members on ${runtime.program} ${version}`, () => runFleet(app, [runtime, runtime, runtime]));
  }
  if (chosen.length > 1) await check('one member on each of them', () => runFleet(app, chosen));
} finally {
  rmSync(app, { recursive: true, force: true });
}
