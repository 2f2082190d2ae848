// Starts real server programs for tests and benchmarks. Benchmarks import this too, so it must not import vitest.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { type AddressInfo, connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';

const HOST = '127.0.0.1';
const READY_WITHIN_MS = 30_000;
const STOP_WITHIN_MS = 5_000;
const MAX_LOG_CHARS = 65_536;

export interface Place {
  readonly host: string;
  readonly port: number;
  /** A temporary folder, which is also the program's working directory. */
  readonly folder: string;
}

export interface Recipe {
  program: string;
  /** The Debian package to name when the program is missing. Default: the program's name. */
  debianPackage?: string;
  /** Runs before each start: writes any configuration, and gives arguments that keep the program in the foreground. */
  args(place: Place): readonly string[] | Promise<readonly string[]>;
  /** Polled until true; a rejection counts as false. Default: the port accepts a connection. */
  ready?(place: Place): Promise<boolean>;
  /** Default: 30 s. */
  readyWithinMs?: number;
  env?: Record<string, string>;
  /** Default: a free one. */
  port?: number;
}

export interface Server extends Place, AsyncDisposable {
  readonly pid: number | undefined;
  /** The end of what the program has printed. */
  log(): string;
  /** Ends the process and keeps its folder, for `restart`. SIGKILL is a crash, but would orphan a forking server's workers. */
  halt(signal?: 'SIGTERM' | 'SIGKILL'): Promise<void>;
  /** Halts the process if it runs, and starts it again on the same port. */
  restart(data: 'empty' | 'kept'): Promise<void>;
  /** Ends the process and removes its folder. */
  stop(): Promise<void>;
}

const running = new Set<ChildProcess>();
process.once('exit', () => {
  for (const child of running) child.kill();
});

export async function freePort(): Promise<number> {
  const probe = createServer().listen(0, HOST);
  await once(probe, 'listening');
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), 'close');
  return port;
}

export async function startServer(recipe: Recipe): Promise<Server> {
  const folder = await mkdtemp(join(tmpdir(), 'covey-server-'));
  const place = { host: HOST, port: recipe.port ?? (await freePort()), folder };
  let child: ChildProcess | undefined;
  let log = '';

  async function start(): Promise<void> {
    // Debian keeps daemons in sbin, which is not on an ordinary user's path.
    const env = { ...process.env, PATH: [process.env.PATH, '/usr/sbin', '/sbin'].join(delimiter), ...recipe.env };
    const started = spawn(recipe.program, await recipe.args(place), { cwd: folder, env, stdio: 'pipe' });
    await once(started, 'spawn').catch((cause) => {
      const advice = `Install it with: apt-get install ${recipe.debianPackage ?? recipe.program}`;
      throw new Error(`Could not run ${recipe.program} (${cause.code}). ${advice}`, { cause });
    });
    child = started;
    running.add(started);
    started.once('exit', () => running.delete(started));
    for (const stream of [started.stdout, started.stderr]) {
      stream.on('data', (text) => {
        log = (log + text).slice(-MAX_LOG_CHARS);
      });
    }
    const deadline = performance.now() + (recipe.readyWithinMs ?? READY_WITHIN_MS);
    while (!(await (recipe.ready ?? accepts)(place).catch(() => false))) {
      if (!running.has(started)) throw new Error(`${recipe.program} ended before it was ready:\n${log}`);
      if (performance.now() > deadline) throw new Error(`${recipe.program} was not ready in time:\n${log}`);
      await delay(20);
    }
  }

  async function halt(signal: 'SIGTERM' | 'SIGKILL' = 'SIGTERM'): Promise<void> {
    const halted = child;
    if (!halted || !running.has(halted)) return;
    const exited = once(halted, 'exit');
    const force = setTimeout(() => halted.kill('SIGKILL'), STOP_WITHIN_MS);
    halted.kill(signal);
    halted.kill('SIGCONT'); // A paused process cannot act on SIGTERM.
    await exited;
    clearTimeout(force);
  }

  async function restart(data: 'empty' | 'kept'): Promise<void> {
    await halt();
    if (data === 'empty') {
      await rm(folder, { recursive: true, force: true });
      await mkdir(folder, { mode: 0o700 });
    }
    await start();
  }

  async function stop(): Promise<void> {
    await halt();
    await rm(folder, { recursive: true, force: true });
  }

  await start().catch(async (error) => {
    await stop();
    throw error;
  });
  return {
    ...place,
    get pid() {
      return child?.pid;
    },
    log: () => log,
    halt,
    restart,
    stop,
    [Symbol.asyncDispose]: stop,
  };
}

async function accepts({ host, port }: Place): Promise<boolean> {
  const socket = connect(port, host);
  await once(socket, 'connect');
  socket.destroy();
  return true;
}

/** Keeps nothing on disk unless `durable`, which `restart('kept')` needs. */
export function startRedis({ durable = false, args = [] as readonly string[] } = {}): Promise<Server> {
  return startServer({
    program: 'redis-server',
    args: ({ host, port }) => [
      ...['--bind', host, '--port', `${port}`, '--save', ''],
      ...(durable ? ['--appendonly', 'yes', '--appendfsync', 'always'] : []),
      ...args,
    ],
  });
}

/** One member, whose endpoint is `http://host:port`. */
export async function startEtcd({ args = [] as readonly string[] } = {}): Promise<Server> {
  const peerUrl = `http://${HOST}:${await freePort()}`;
  return startServer({
    program: 'etcd',
    debianPackage: 'etcd-server',
    args: ({ host, port }) => [
      ...['--name=only', '--data-dir=data', '--heartbeat-interval=20', '--election-timeout=100'],
      ...[`--listen-client-urls=http://${host}:${port}`, `--advertise-client-urls=http://${host}:${port}`],
      ...[`--listen-peer-urls=${peerUrl}`, `--initial-advertise-peer-urls=${peerUrl}`],
      `--initial-cluster=only=${peerUrl}`,
      ...args,
    ],
    ready: async ({ host, port }) => {
      const response = await fetch(`http://${host}:${port}/health`, { signal: AbortSignal.timeout(1000) });
      return (await response.text()).includes('"true"');
    },
  });
}

export function startNats({ args = [] as readonly string[] } = {}): Promise<Server> {
  return startServer({
    program: 'nats-server',
    args: ({ host, port }) => ['--addr', host, '--port', `${port}`, ...args],
  });
}
