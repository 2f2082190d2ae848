import { openLines } from '../../src/cli/trace/lines.js';
import { readColumns } from '../../src/cli/trace/table.js';
import { seededRandom } from '../../src/core/hash.js';

export interface Log {
  readonly name: string;
  /** In order of time. `file` is an index into `sizes`. */
  readonly requests: readonly { readonly atMs: number; readonly client: string; readonly file: number }[];
  readonly sizes: readonly number[];
}

/** The rows with status 200 of a table with these columns. A file's size is the largest that was logged for it. */
export async function readLog(file: string): Promise<Log> {
  const { rows } = readColumns(await openLines(file), ['seconds', 'client', 'path', 'bytes', 'status']);
  const files = new Map<string, number>();
  const requests: Log['requests'][number][] = [];
  const sizes: number[] = [];
  for await (const { line, cells } of rows) {
    const [seconds, client = '', path = '', bytes, status] = cells;
    if (status !== '200') continue;
    if (!(Number(seconds) >= 0) || !Number.isSafeInteger(Number(bytes)) || Number(bytes) < 0) {
      throw new Error(`${file}, line ${line}: "seconds" and "bytes" must be numbers of at least 0.`);
    }
    const index = files.get(path) ?? files.size;
    files.set(path, index);
    sizes[index] = Math.max(sizes[index] ?? 0, Number(bytes));
    requests.push({ atMs: 1000 * Number(seconds), client, file: index });
  }
  if (requests.length === 0) throw new Error(`${file} has no row with the status 200.`);
  return { name: file, requests: requests.sort((a, b) => a.atMs - b.atMs), sizes };
}

/** Popularity falls off as 1/rank, and sizes are spread evenly on a log scale from 1 to 256 KiB. */
export function syntheticLog(requestCount: number, fileCount: number): Log {
  const random = seededRandom(1);
  const sizes = Array.from({ length: fileCount }, () => Math.round(1024 * 256 ** random()));
  const requests = Array.from({ length: requestCount }, (_, index) => ({
    atMs: 500 * index,
    client: `c${Math.floor(1000 * random())}`,
    file: Math.floor((fileCount + 1) ** random()) - 1,
  }));
  return { name: 'a synthetic log', requests, sizes };
}
