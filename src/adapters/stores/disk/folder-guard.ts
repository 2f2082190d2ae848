import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { lstat, mkdtemp, readdir, rm, symlink } from 'node:fs/promises';
import { createServer, type Server } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { tolerate } from '../../shared/file-system/errno.js';
import { isListening, MAX_SOCKET_PATH_BYTES } from '../../shared/file-system/socket-files.js';

const ATTEMPTS = 6;

/** Proof that no other process on this machine uses a folder. */
export interface Guard {
  /** False once the guard's socket is gone, as when the folder has been deleted. */
  isHeld(): Promise<boolean>;
  release(): Promise<void>;
}

/**
 * Takes the guard kept in `directory`, or resolves to undefined if another process has it.
 *
 * The guard is a listening socket. The kernel closes it when its process dies, however it dies, and never for a pause.
 * So no process id or timeout has to be trusted, and containers that share a volume see each other's guards.
 */
export async function takeGuard(directory: string): Promise<Guard | undefined> {
  if (process.platform === 'win32') return takePipe(directory);
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    // Two processes that start together see each other and both give up. A random wait lets one of them win the retry.
    if (attempt > 0) await sleep(Math.random() * 20 * attempt);
    const guard = await contend(directory);
    if (guard) return guard;
  }
  return undefined;
}

/** Each contender listens first and looks for others second, so of any two at least one sees the other. */
async function contend(directory: string): Promise<Guard | undefined> {
  const own = randomBytes(6).toString('hex');
  await using route = await shortRoute(directory, own.length);
  const server = await listen(join(route.path, own));
  const guard: Guard = {
    isHeld: async () => (await lstat(join(directory, own)).catch(tolerate('ENOENT'))) !== undefined,
    async release() {
      await close(server);
      await rm(join(directory, own), { force: true });
    },
  };
  let alone = false;
  try {
    for (const other of await readdir(directory)) {
      if (other === own) continue;
      if (await isListening(join(route.path, other))) return undefined;
      await rm(join(directory, other), { force: true });
    }
    // A rival that probed our socket between our bind and our listen took it for dead and removed it. Later processes
    // could not see us then, so we must not keep the guard.
    alone = await guard.isHeld();
    return alone ? guard : undefined;
  } finally {
    if (!alone) await guard.release();
  }
}

async function takePipe(directory: string): Promise<Guard | undefined> {
  const name = createHash('sha256').update(directory.toLowerCase()).digest('hex');
  const server = await listen(`\\\\.\\pipe\\covey-${name}`).catch(tolerate('EADDRINUSE'));
  return server && { isHeld: async () => true, release: () => close(server) };
}

/** A path to `directory` that is short enough for a socket's address: its own, or a temporary symbolic link. */
async function shortRoute(directory: string, nameBytes: number): Promise<{ path: string } & AsyncDisposable> {
  const fits = (path: string): boolean => Buffer.byteLength(path) + 1 + nameBytes <= MAX_SOCKET_PATH_BYTES;
  if (fits(directory)) return { path: directory, async [Symbol.asyncDispose]() {} };
  const holder = await mkdtemp(join(fits(join(tmpdir(), 'covey-XXXXXX/to')) ? tmpdir() : '/tmp', 'covey-'));
  await symlink(directory, join(holder, 'to'));
  return { path: join(holder, 'to'), [Symbol.asyncDispose]: () => rm(holder, { recursive: true, force: true }) };
}

async function listen(path: string): Promise<Server> {
  // Without `exclusive`, a cluster worker's socket would belong to the primary, and outlive the worker.
  const server = createServer((socket) => socket.destroy()).listen({ path, exclusive: true });
  await once(server, 'listening');
  // A failure to accept leaves the socket listening, which is all that it is for.
  return server.on('error', () => {}).unref();
}

function close(server: Server): Promise<void> {
  return new Promise((resolve) => server.close(() => resolve()));
}
