import { PassThrough } from 'node:stream';
import { FTPError } from 'basic-ftp';
import { CoveyError, show } from '../../../core/errors.js';
import type { ByteRange } from '../../../core/storage.js';
import { sliced } from '../../shared/spans.js';
import type { Connection } from './connections.js';
import type { Found } from './remote-tree.js';

/** How servers answer a REST that they do not support. */
const NO_RESTART = [500, 501, 502, 504, 554];

/** Downloads a range of a file. Stopping before the file's end closes the connection, since ABOR is too unreliable. */
export async function* download(
  connection: Connection,
  file: Found,
  { start, end }: Required<ByteRange>,
  signal: AbortSignal | undefined,
): AsyncGenerator<Uint8Array> {
  const take = end < file.info.size ? end - start : Number.POSITIVE_INFINITY;
  try {
    yield* sliced(retrieve(connection, file.real, start), 0, take);
  } catch (error) {
    if (!(error instanceof FTPError)) throw error;
    if (error.code === 550) {
      throw new CoveyError('FORBIDDEN', `the server will not send ${show(file.info.path)} (${error.message}).`);
    }
    if (start === 0 || !NO_RESTART.includes(error.code)) throw error;
    yield* sliced(retrieve(connection, file.real, 0), start, take, signal);
  }
}

async function* retrieve({ client }: Connection, real: string, start: number): AsyncGenerator<Uint8Array> {
  const stream = new PassThrough();
  let settled = false;
  const outcome = client.downloadTo(stream, real, start).finally(() => {
    settled = true;
    stream.end();
  });
  // Not an unhandled rejection: `await outcome` below throws it once the reader has taken the bytes before it.
  outcome.catch(() => {});
  stream.on('error', () => {});
  try {
    yield* stream;
    await outcome;
  } finally {
    if (!settled) client.close();
  }
}
