import { once } from 'node:events';
import { connect } from 'node:net';
import { errnoOf } from './errno.js';

/** The longest socket path that every platform allows. */
export const MAX_SOCKET_PATH_BYTES = 103;

/** False if no process listens on the Unix socket at `path`. The kernel closes a socket when its process dies. */
export async function isListening(path: string): Promise<boolean> {
  const socket = connect(path);
  try {
    await once(socket, 'connect');
    return true;
  } catch (error) {
    // Any other failure, such as the full backlog of a stopped process, is no proof of death.
    return !['ECONNREFUSED', 'ENOENT', 'ENOTSOCK'].includes(errnoOf(error) ?? '');
  } finally {
    socket.destroy();
  }
}
