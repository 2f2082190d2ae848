import { isAbsolute, join } from 'node:path';
import { parseArgs } from 'node:util';
import { checkChoice, checkInteger, checkText } from '../../core/arguments.js';
import { CoveyError, reasonOf, show } from '../../core/errors.js';
import { TRACE_FORMATS, type TraceOptions } from '../trace/index.js';

const MAX_NODES = 64;
const MAX_SIZES = 32;
const MAX_FLEET_ENTRIES = 10_000_000;

export const USAGE = `Usage: covey replay [FILE] [OPTIONS]

Starts a fleet of cache processes on this machine, deals them the requests in FILE, and compares
them with separate LRUs. With no FILE, it generates reads and writes. "-" is standard input.

FILE, with or without gzip, is one key a line; a CSV or TSV; an access log (Apache, nginx, morgan);
JSON lines (pino, Caddy); logfmt; a W3C log (IIS, CloudFront); or the output of redis-cli monitor.

  --nodes N             processes in the fleet, 1 to ${MAX_NODES} (default 4)
  --entries E[,E...]    entries that each holds (default 500); several sizes give a row each
  --writes              replay the writes that FILE shows, and do not count them as reads
  --plot FILE           draw loads against size, as SVG
  --key-column NAME     the column or field of keys, such as path or req.url, or a column's number
  --method-column NAME  the column or field that shows writes, if it has an unusual name
  --format FORMAT       "keys" or "log", where the first lines leave doubt
  --limit N             stop after N requests
  --json                print the result as a JSON object, or an array for several sizes

Example:
  covey replay access.log.gz --nodes 8 --entries 500,2000,8000 --writes --plot loads.svg`;

export interface Settings {
  file: string | undefined;
  trace: TraceOptions;
  nodes: number;
  /** The entries of each node, for one replay after another. In rising order. */
  sizes: number[];
  writes: boolean;
  plot: string | undefined;
  limit: number;
  json: boolean;
}

export function parseSettings(args: string[], env: NodeJS.ProcessEnv): Settings | 'help' {
  const { values, positionals } = parseFlags(args);
  if (values.help) return 'help';
  const [file, extra] = positionals;
  const { 'key-column': keyColumn, 'method-column': methodColumn, format, plot } = values;
  if (extra !== undefined) throw misuse(`replay takes one file, but ${show(file)} is followed by ${show(extra)}`);
  if ((keyColumn ?? methodColumn) !== undefined && format !== undefined) {
    throw misuse(`--${keyColumn === undefined ? 'method' : 'key'}-column and --format exclude each other`);
  }
  if (file === undefined && (keyColumn ?? methodColumn ?? format) !== undefined) {
    throw misuse('--key-column, --method-column and --format need a file');
  }
  const nodes = whole('--nodes', values.nodes ?? '4', MAX_NODES);
  return {
    file: file === undefined ? undefined : asTyped(checkText('FILE', file, 4096), env),
    trace: {
      keyColumn: keyColumn === undefined ? undefined : checkText('--key-column', keyColumn, 1024),
      methodColumn: methodColumn === undefined ? undefined : checkText('--method-column', methodColumn, 1024),
      format: format === undefined ? undefined : checkChoice('--format', format, TRACE_FORMATS),
    },
    nodes,
    sizes: parseSizes(values.entries ?? '500', Math.floor(MAX_FLEET_ENTRIES / nodes)),
    writes: values.writes ?? false,
    plot: plot === undefined ? undefined : asTyped(checkText('--plot', plot, 4096), env),
    limit: values.limit === undefined ? Number.POSITIVE_INFINITY : whole('--limit', values.limit),
    json: values.json ?? false,
  };
}

const FLAGS = {
  nodes: { type: 'string' },
  entries: { type: 'string' },
  'key-column': { type: 'string' },
  'method-column': { type: 'string' },
  writes: { type: 'boolean' },
  plot: { type: 'string' },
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

function parseSizes(text: string, max: number): number[] {
  if (/,0\d\d\b/.test(text)) throw misuse(`in --entries ${show(text)}, commas separate sizes. Write 2000, not 2,000`);
  const sizes = new Set(text.split(',').map((size) => whole('--entries', size.trim(), max)));
  if (sizes.size > MAX_SIZES) throw misuse(`--entries takes at most ${MAX_SIZES} sizes`);
  return [...sizes].sort((a, b) => a - b);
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
