// The two kinds of source, as streams of bytes. What to make of their bytes and their failures is the machine's business.
import { ByteReader } from '../../../core/byte-reader.js';
import { cancelStream } from '../../../core/bytes.js';
import { CoveyError, show } from '../../../core/errors.js';
import { answerOf } from '../../../core/origins.js';
import type { ByteRange, FileInfo } from '../../../core/storage.js';
import { followProgress } from '../../../runtime/progress.js';
import { onAbort, type Watchdog } from '../../../runtime/timeout.js';
import { pathAtOrigin } from '../../machine/mounts.js';
import type { Mount } from '../mounts.js';
import type { ContentContext } from './content-context.js';
import { FileStreamReader } from './file-stream.js';

export interface OpenSource {
  readonly info: FileInfo;
  readonly digests?: Uint8Array;
  /** The next bytes, at least one. They are valid only until the next call. */
  atMost(maxBytes: number): Promise<Uint8Array>;
  /** The next piece of a copy, in a buffer of its own. */
  piece(length: number): Promise<Uint8Array>;
  /** Throws unless the body ends cleanly here. */
  expectEnd(): Promise<void>;
}

/** Undefined if the origin has no such file. */
export async function openOrigin(
  { counters, clock }: ContentContext,
  mount: Mount,
  path: string,
  { start = 0, end, known }: ByteRange & { known: FileInfo | undefined },
  watchdog: Watchdog,
): Promise<OpenSource | undefined> {
  const options = {
    signal: watchdog.signal,
    ...(mount.origin.probe && known && { known }),
    ...(start > 0 ? { start } : {}),
    ...(end === undefined ? {} : { end }),
  };
  const heardAt = followProgress(watchdog.signal, clock);
  const wait = <T>(work: () => Promise<T>): Promise<T> => watchdog.wait(work, undefined, heardAt);
  const file = await wait(() =>
    mount.origin.read(pathAtOrigin(mount, path), options).then(
      (file) => file && { info: file.info, body: endWith(watchdog, file.body[Symbol.asyncIterator]()) },
      (error) => (answerOf(error) === 'NOT_FOUND' ? undefined : Promise.reject(error)),
    ),
  );
  if (!file) return undefined;
  counters.originFetches++;
  const { size, modifiedAt, version } = file.info;
  let left = Math.max(0, Math.min(end ?? size, size) - start);
  const tooMuch = (): CoveyError =>
    new CoveyError('CONFLICT', `the origin sent more of ${show(path)} than it announced.`);
  const next = async (): Promise<IteratorResult<Uint8Array>> => {
    const result = await wait(() => file.body.next());
    if (result.done) return result;
    counters.originBytes += result.value.length;
    left -= result.value.length;
    if (left < 0) throw tooMuch();
    return result;
  };
  const body = new ByteReader(next, () => new Error(`it ended ${left} bytes early.`));
  return {
    info: { path, kind: 'file', size, modifiedAt: modifiedAt || 0, version: String(version) },
    atMost: (maxBytes) => body.atMost(maxBytes),
    piece: (length) => body.exactly(length),
    async expectEnd() {
      if (await body.hasMore()) throw tooMuch();
    },
  };
}

export async function openEdge(
  { counters, transfers, pieceBytes }: ContentContext,
  transfer: number,
  watchdog: Watchdog,
): Promise<OpenSource> {
  const body = endWith(watchdog, transfers.take(transfer));
  counters.peerFetches++;
  const stream = new FileStreamReader(() => watchdog.wait(() => body.next()));
  const next = async (): Promise<IteratorResult<Uint8Array>> => {
    const value = await stream.checkedBlock(pieceBytes);
    counters.peerBytes += value.length;
    return { value };
  };
  const blocks = new ByteReader(next, () => undefined);
  return {
    ...(await stream.offer()),
    atMost: (maxBytes) => blocks.atMost(maxBytes),
    piece: (length) => stream.piece(length),
    // The edge has waited for its own source's end before it sent the last bytes.
    expectEnd: async () => undefined,
  };
}

function endWith({ signal }: Watchdog, body: AsyncIterator<Uint8Array>): AsyncIterator<Uint8Array> {
  if (signal.aborted) cancelStream(body);
  else onAbort(signal, () => cancelStream(body));
  return body;
}
