import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';

const DEBIAN_FOLDER = '/usr/lib/postgresql';

/** Starts the installed PostgreSQL on loopback, in a temporary folder that goes when it is disposed of. */
export async function startThrowawayPostgres(): Promise<AsyncDisposable & { url: string }> {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), 'close');

  // Debian keeps the server's programs off the path, and PostgreSQL refuses to run as root.
  const versions = existsSync(DEBIAN_FOLDER) ? readdirSync(DEBIAN_FOLDER).sort().reverse() : [];
  const PATH = [process.env.PATH, ...versions.map((version) => join(DEBIAN_FOLDER, version, 'bin'))].join(delimiter);
  const idOf = (flag: string): number => Number(execFileSync('id', [flag, 'postgres']));
  const user = process.getuid?.() === 0 ? { uid: idOf('-u'), gid: idOf('-g') } : undefined;
  const folder = mkdtempSync(join(tmpdir(), 'covey-example-'));
  if (user) execFileSync('chown', ['postgres:', folder]);
  const run = (program: string, ...args: string[]): unknown =>
    execFileSync(program, ['--pgdata=data', ...args], { cwd: folder, env: { ...process.env, PATH }, ...user });

  try {
    run('initdb', '--username=postgres', '--auth=trust', '--no-sync', '--no-locale', '--encoding=UTF8');
    const settings = `-c wal_level=logical -c listen_addresses=127.0.0.1 -c port=${port} -c unix_socket_directories=`;
    run('pg_ctl', 'start', '--log=log', '-o', settings);
  } catch (cause) {
    rmSync(folder, { recursive: true });
    throw new Error('Could not start PostgreSQL. Install it, or set DATABASE_URL.', { cause });
  }
  return {
    url: `postgres://postgres@127.0.0.1:${port}/postgres`,
    async [Symbol.asyncDispose]() {
      run('pg_ctl', 'stop');
      rmSync(folder, { recursive: true });
    },
  };
}
