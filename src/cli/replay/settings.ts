import { isAbsolute, join } from 'node:path';
import { parseArgs } from 'node:util';
import { checkChoice, checkInteger, checkText } from '../../core/arguments.js';
import { CoveyError, reasonOf, show } from '../../core/errors.js';
import { TRACE_FORMATS, type TraceOptions } from '../trace/index.js';

const MAX_NODES = 64;
const MAX_FLEET_ENTRIES = 10_000_000;

export const USAGE = `Usage: covey replay [FILE] [OPTIONS]

Starts a fleet of cache processes on this machine, deals them the requests in FILE, and compares
them with separate LRUs. FILE is one key a line, a CSV or TSV, or an Apache or nginx access log,
with or without gzip; "-" is standard input. With no FILE, it generates reads and writes.

  --nodes N          processes in the fleet, 1 to ${MAX_NODES} (default 4)
  --entries E        entries that each holds (default 500)
  --key-column NAME  the column of keys in a CSV or TSV: its name, or its number from 1
  --format FORMAT    "keys" or "log", where the first lines leave doubt
  --limit N          stop after N requests
  --json             print the result as one JSON object`;

export interface Settings {
  file: string | undefined;
  trace: TraceOptions;
  nodes: number;
  entries: number;
  limit: number;
  json: boolean;
}

export function parseSettings(args: string[], env: NodeJS.ProcessEnv): Settings | 'help' {
  const { values, positionals } = parseFlags(args);
  if (values.help) return 'help';
  const [file, extra] = positionals;
  const { 'key-column': keyColumn, format } = values;
  if (extra !== undefined) throw misuse(`replay takes one file, but ${show(file)} is followed by ${show(extra)}`);
  if (keyColumn !== undefined && format !== undefined) throw misuse('--key-column and --format exclude each other');
  if (file === undefined && (keyColumn ?? format) !== undefined) throw misuse('--key-column and --format need a file');
  const nodes = whole('--nodes', values.nodes ?? '4', MAX_NODES);
  return {
    file: file === undefined ? undefined : asTyped(checkText('FILE', file, 4096), env),
    trace: {
      keyColumn: keyColumn === undefined ? undefined : checkText('--key-column', keyColumn, 1024),
      format: format === undefined ? undefined : checkChoice('--format', format, TRACE_FORMATS),
    },
    nodes,
    entries: whole('--entries', values.entries ?? '500', Math.floor(MAX_FLEET_ENTRIES / nodes)),
    limit: values.limit === undefined ? Number.POSITIVE_INFINITY : whole('--limit', values.limit),
    json: values.json ?? false,
  };
}

const FLAGS = {
  nodes: { type: 'string' },
  entries: { type: 'string' },
  'key-column': { type: 'string' },
  format: { type: 'string' },
  limit: { type: 'string' },
  json: { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
} as const;

function parseFlags(args: string[]): ReturnType<typeof parseArgs<{ options: typeof FLAGS; allowPositionals: true }>> {
  try {
    return parseArgs({ args, options: FLAGS, allowPositionals: true });
  } catch (error) {
    throw misuse(reasonOf(error).replace(/\.\s.*/s, ''));
  }
}

function whole(flag: string, text: string, max?: number): number {
  return checkInteger(flag, /^\d+$/.test(text) ? Number(text) : text, 1, max);
}

/** `npm start` moves to the package's folder, but a relative path was typed where npm was called. */
function asTyped(file: string, env: NodeJS.ProcessEnv): string {
  const moved = env.npm_package_name === 'covey-cache' && env.npm_lifecycle_event === 'start';
  if (!moved || !env.INIT_CWD || env.INIT_CWD === process.cwd() || file === '-' || isAbsolute(file)) return file;
  return join(env.INIT_CWD, file);
}

function misuse(problem: string): CoveyError {
  return new CoveyError('INVALID_ARGUMENT', `${problem}. See covey replay --help.`);
}
