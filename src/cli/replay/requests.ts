import { createHash } from 'node:crypto';
import { basename } from 'node:path';
import { seededRandom } from '../../core/hash.js';
import { openTrace, type TraceOptions } from '../trace/index.js';
import { counted } from './numbers.js';

const GENERATED = { requests: 30_000, keys: 10_000, skew: 0.9, writeShare: 0.02, seed: 1 };
/** The age of the process at which a generated workload stops, however slow the machine is. */
const GENERATED_UNTIL_MS = 15_000;
const MAX_PLAIN_KEY_LENGTH = 200;

export interface Request {
  readonly type: 'read' | 'write';
  readonly key: string;
}

export interface Workload extends Disposable {
  /** A short name for a title, with no folders. */
  readonly name: string;
  readonly description: string;
  readonly requests: AsyncIterable<Request> | Iterable<Request>;
  readonly hasWrites: boolean;
  /** How many of the requests taken were writes in the file, but are replayed as reads. */
  writesAsReads(): number;
  /** What the user should know of the requests that were taken. */
  notes(): string[];
}

export async function fileWorkload(file: string, options: TraceOptions, hasWrites: boolean): Promise<Workload> {
  const trace = await openTrace(file, options);
  let writes = 0;
  async function* requests(): AsyncGenerator<Request> {
    for await (const { key, isWrite } of trace.requests) {
      if (isWrite) writes++;
      yield { type: isWrite && hasWrites ? 'write' : 'read', key: shortened(key) };
    }
  }
  function noteOnWrites(): string[] {
    if (hasWrites)
      return writes > 0 ? [] : ['Found no writes. If a column or field shows them, name it with --method-column.'];
    if (writes === 0) return [];
    return [
      `Counted ${counted(writes, 'write')} as ${writes === 1 ? 'a read' : 'reads'}. Add --writes to replay writes as writes.`,
    ];
  }
  return {
    name: file === '-' ? 'standard input' : basename(file),
    description: `${file === '-' ? 'standard input' : file} (${trace.description})`,
    requests: requests(),
    hasWrites,
    writesAsReads: () => (hasWrites ? 0 : writes),
    notes: () => [...noteOnWrites(), ...trace.notes()],
    [Symbol.dispose]: trace.close,
  };
}

/**
 * Hashes a long key. Only its identity matters here, so a URL that is too long for the cache need not stop the replay.
 */
function shortened(key: string): string {
  return key.length <= MAX_PLAIN_KEY_LENGTH ? key : createHash('sha256').update(key).digest('hex');
}

/** The same requests on every run: keys whose popularity follows Zipf's law, with some writes. */
export function generatedWorkload(): Workload {
  const { keys, skew, writeShare, seed } = GENERATED;
  const notes: string[] = [];
  function* requests(): Generator<Request> {
    const random = seededRandom(seed);
    for (let i = 0; i < GENERATED.requests; i++) {
      if (i > 0 && performance.now() > GENERATED_UNTIL_MS) {
        notes.push(`Stopped after ${GENERATED_UNTIL_MS / 1000} s, at ${i} of ${GENERATED.requests} requests.`);
        return;
      }
      // Inverts the distribution function of the continuous power law.
      const rank = Math.floor((1 + random() * ((keys + 1) ** (1 - skew) - 1)) ** (1 / (1 - skew)));
      yield { type: random() < writeShare ? 'write' : 'read', key: `item:${rank}` };
    }
  }
  return {
    name: 'a generated workload',
    description: `a generated workload (${keys.toLocaleString('en')} keys, Zipf ${skew}, ${100 * writeShare}% writes)`,
    requests: requests(),
    hasWrites: true,
    writesAsReads: () => 0,
    notes: () => notes,
    [Symbol.dispose]() {},
  };
}
