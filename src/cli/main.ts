#!/usr/bin/env node
import { createRequire } from 'node:module';
import { CoveyError, reasonOf, show } from '../core/errors.js';

interface Command {
  /** Absent for a command that only Covey itself starts. */
  readonly summary?: string;
  /** `run` resolves to the exit code. */
  load(): Promise<{ run(args: string[]): Promise<number> }>;
}

const COMMANDS = new Map<string, Command>([
  [
    'bundle',
    { summary: 'Export, import or list the files of an offline cache', load: () => import('./bundle/index.js') },
  ],
  ['replay', { summary: 'Replay a log through a real fleet, to size it', load: () => import('./replay/index.js') }],
  ['mirror', { summary: 'Run a mirror that fills on demand', load: () => import('./mirror/index.js') }],
  ['replay-node', { load: () => import('./replay/node.js') }],
]);

function help(): string {
  const commands = [...COMMANDS].flatMap(([name, { summary }]) => (summary ? `  ${name.padEnd(8)}${summary}` : []));
  return [
    'Usage: covey COMMAND [OPTIONS]',
    '',
    ...commands,
    '',
    'Example:',
    '  covey replay access.log --entries 500,2000',
    '',
    'See also: covey COMMAND --help, covey --version',
  ].join('\n');
}

async function main([name, ...args]: string[]): Promise<number> {
  if (name === undefined) {
    console.error(help());
    return 2;
  }
  if (['--help', '-h', 'help'].includes(name)) {
    console.log(help());
    return 0;
  }
  if (['--version', '-v'].includes(name)) {
    console.log(createRequire(import.meta.url)('covey-cache/package.json').version);
    return 0;
  }
  const command = COMMANDS.get(name);
  if (!command) throw new CoveyError('INVALID_ARGUMENT', `there is no command ${show(name)}. See covey --help.`);
  return (await command.load()).run(args);
}

/** Prints the error as one line, and gives the exit code: 2 for a mistake in what the user gave, else 1. */
function report(error: unknown): number {
  const code = error instanceof Error && 'code' in error ? String(error.code) : '';
  const message = error instanceof CoveyError ? error.message.replace(`${code}: `, '') : reasonOf(error);
  console.error(`covey: ${message.replace(/\s*[\r\n]\s*/g, ' ')}`);
  return code === 'INVALID_ARGUMENT' || code.startsWith('ERR_PARSE_ARGS') ? 2 : 1;
}

for (const stream of [process.stdout, process.stderr]) {
  // A reader such as `head` may leave early. That is no reason for a stack trace.
  stream.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') throw error;
  });
}

void main(process.argv.slice(2))
  .catch(report)
  .then((code) => {
    process.exitCode = code;
  });
