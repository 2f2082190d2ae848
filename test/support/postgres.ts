// Starts PostgreSQL for tests and benchmarks. Benchmarks import this too, so it must not import vitest.
import { execFile } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import pg from 'pg';
import { startServer } from './servers.js';

const DEBIAN_FOLDER = '/usr/lib/postgresql';
const run = promisify(execFile);

export interface Postgres extends AsyncDisposable {
  readonly folder: string;
  readonly port: number;
  url(database?: string, user?: string): string;
  /** Runs statements on a connection of their own, and gives the rows of the last. */
  sql(text: string, database?: string): Promise<pg.QueryResultRow[]>;
  /** Stops the server as `pg_ctl stop` does, and starts it again. `meanwhile` may work on its files. */
  restart(meanwhile?: () => Promise<unknown>): Promise<void>;
  /** Runs one of PostgreSQL's programs, or any other, as the server's user and in its folder. */
  tool(program: string, ...args: string[]): Promise<unknown>;
}

/** PostgreSQL refuses to run as root. */
function command(program: string, args: readonly string[]): [string, string[]] {
  const [newest = ''] = existsSync(DEBIAN_FOLDER) ? readdirSync(DEBIAN_FOLDER).sort((a, b) => +b - +a) : [];
  const installed = join(process.env.POSTGRES_BIN ?? join(DEBIAN_FOLDER, newest, 'bin'), program);
  const path = existsSync(installed) ? installed : program;
  if (process.getuid?.() !== 0) return [path, [...args]];
  return ['setpriv', ['--reuid=postgres', '--regid=postgres', '--clear-groups', path, ...args]];
}

export async function startPostgres(settings: Record<string, string> = {}): Promise<Postgres> {
  const urlOf = (port: number, database = 'postgres', user = 'postgres'): string =>
    `postgres://${user}@127.0.0.1:${port}/${database}`;
  async function sql(url: string, text: string): Promise<pg.QueryResultRow[]> {
    const client = new pg.Client(url).on('error', () => undefined);
    await client.connect();
    try {
      return [await client.query(text)].flat().at(-1)?.rows ?? [];
    } finally {
      await client.end();
    }
  }
  const [program, prefix] = command('postgres', []);
  const server = await startServer({
    program,
    debianPackage: 'postgresql',
    async args({ host, port, folder }) {
      if (!existsSync(join(folder, 'data'))) {
        if (process.getuid?.() === 0) await run('chown', ['postgres:', folder]);
        const options = [
          '--pgdata=data',
          '--username=postgres',
          '--auth=trust',
          '--encoding=UTF8',
          '--no-locale',
          '--no-sync',
        ];
        await run(...command('initdb', options), { cwd: folder }).catch((cause: unknown) => {
          throw new Error('Could not run initdb. Install it with: apt-get install postgresql', { cause });
        });
      }
      const all = { listen_addresses: host, port, unix_socket_directories: '', ...settings };
      return [...prefix, '-D', 'data', ...Object.entries(all).flatMap(([name, value]) => ['-c', `${name}=${value}`])];
    },
    ready: async ({ port }) => (await sql(urlOf(port), 'SELECT')).length === 1,
  });
  /** SIGTERM alone would wait for every client to leave. */
  const beginFastShutdown = (): void => void process.kill(server.pid as number, 'SIGINT');
  return {
    folder: server.folder,
    port: server.port,
    url: (database, user) => urlOf(server.port, database, user),
    sql: (text, database) => sql(urlOf(server.port, database), text),
    tool: (name, ...args) => run(...command(name, args), { cwd: server.folder }),
    async restart(meanwhile) {
      beginFastShutdown();
      await server.halt();
      await meanwhile?.();
      await server.restart('kept');
    },
    async [Symbol.asyncDispose]() {
      beginFastShutdown();
      await server.stop();
    },
  };
}
