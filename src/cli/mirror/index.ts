import { parseArgs } from 'node:util';
import { CoveyError, reasonOf } from '../../core/errors.js';
import { type Config, readConfig } from './config.js';
import { log } from './log.js';
import { Mirror } from './mirror.js';

const HELP = `Usage: covey mirror --config FILE [--check]

Runs a directory server, an edge or both, until SIGINT or SIGTERM.

  --config FILE   the settings, as JSON that may have comments
  --check         read the file, print what it would run, and exit

Example: covey mirror --config mirror.json, where this file makes a whole mirror in one process,
on http://127.0.0.1:8080/ and ftp://127.0.0.1:2121/:

  {
    "mounts": { "/debian": "https://example.org/debian/", "/local": { "folder": "files" } },
    "store": "cache",
    "directory": { "pollMs": 600000 },
    "edge": { "maxBytes": "20 GiB" },
    "http": { "port": 8080 },
    "ftp": { "port": 2121 }
  }

A further edge has the same mounts, no "directory", and "edge": { "directories": ["HOST:PORT"] },
where HOST:PORT is the directory server's "transport": { "host", "port", "secret" }.
The status is in the log, and at /?status on the HTTP port.`;

const FLAGS = {
  config: { type: 'string', short: 'c' },
  check: { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
} as const;

const STOP_SIGNALS = ['SIGINT', 'SIGTERM'] as const;

export async function run(args: string[]): Promise<number> {
  const flags = parseFlags(args);
  if (flags.help) {
    console.log(HELP);
    return 0;
  }
  if (!flags.config) throw misuse('mirror needs --config FILE');
  const config = readConfig(flags.config);
  if (flags.check) console.log(summaryOf(config));
  else await serve(config);
  return 0;
}

async function serve(config: Config): Promise<void> {
  const mirror = new Mirror(config);
  const stopped = stopSignal();
  const reporting = setInterval(() => mirror.logStatus(), config.log.statusMs);
  try {
    await mirror.start();
    log('mirror', 'started');
    log('mirror', `stopping on ${await stopped}`);
    mirror.logStatus();
  } finally {
    clearInterval(reporting);
    await mirror.close();
  }
  log('mirror', 'stopped');
}

/** Only the first signal is caught, so a second one ends the process at once. */
function stopSignal(): Promise<string> {
  return new Promise((resolve) => {
    const stop = (signal: string): void => {
      for (const name of STOP_SIGNALS) process.off(name, stop);
      resolve(signal);
    };
    for (const name of STOP_SIGNALS) process.on(name, stop);
  });
}

function summaryOf({ node, store, directory, edge, http, ftp }: Config): string {
  const lines = Object.entries(node.mounts).map(
    ([path, { id }]) =>
      `mount ${path} from ${id}${node.mountOptions?.[path]?.listings === false ? ', without listings' : ''}`,
  );
  lines.push(`store in ${store?.options ?? 'memory'}`);
  if (directory) lines.push('directory server');
  if (edge) {
    const { directories = ['its own directory server'], maxBytes } = edge.options;
    lines.push(`edge that follows ${directories.join(', ')}${maxBytes ? ` and holds up to ${maxBytes} bytes` : ''}`);
  }
  for (const [scheme, server] of Object.entries({ http, ftp })) {
    if (!server) continue;
    const { host = '127.0.0.1', port, allow = ['any address'], users } = server.options;
    const login = users ? `logins for ${Object.keys(users).join(', ') || 'nobody'}` : 'no login';
    lines.push(`${scheme} on ${host} port ${port}, for ${allow.join(', ') || 'no address'}, with ${login}`);
  }
  return lines.join('\n');
}

function parseFlags(args: string[]): { config?: string; check?: boolean; help?: boolean } {
  try {
    return parseArgs({ args, options: FLAGS }).values;
  } catch (error) {
    throw misuse(reasonOf(error).replace(/\.\s.*/s, ''));
  }
}

function misuse(problem: string): CoveyError {
  return new CoveyError('INVALID_ARGUMENT', `${problem}. See covey mirror --help.`);
}
