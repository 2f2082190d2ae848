import { readFile } from 'node:fs/promises';
import { gunzipSync } from 'node:zlib';
import { checkLinearizable, type Model, type Operation } from '../src/testing/linearizable.js';

type Value = number | null;
type Input = { op: 'read' } | { op: 'write'; value: Value } | { op: 'cas'; from: Value; to: Value };

interface History {
  name: string;
  linearizable: boolean;
  operations: Operation<Input, Value | boolean>[];
}

const register: Model<Value, Input, Value | boolean> = {
  initial: null,
  step(value, { input, output, end }) {
    const allows = (result: Value | boolean): boolean => end === undefined || output === result;
    if (input.op === 'write') return [input.value];
    if (input.op === 'read') return allows(value) ? [value] : [];
    const swaps = value === input.from;
    return allows(swaps) ? [swaps ? input.to : value] : [];
  },
};

/** Checks histories of a compare-and-swap register, one JSON object a line, against their known verdicts. */
export async function run(args: string[]): Promise<void> {
  const [file] = args;
  if (file === undefined) throw new Error('Name the histories: npm run bench -- histories FILE.jsonl.gz');
  const bytes = await readFile(file);
  const lines = (file.endsWith('.gz') ? gunzipSync(bytes) : bytes).toString().split('\n');
  const histories = lines.filter((line) => line.trim() !== '').map((line): History => JSON.parse(line));
  if (histories.length === 0) throw new Error(`${file} holds no histories.`);

  const startMs = performance.now();
  const wrong = histories.filter((h) => checkLinearizable(register, h.operations).linearizable !== h.linearizable);
  const seconds = ((performance.now() - startMs) / 1000).toFixed(2);

  console.log(`${histories.length - wrong.length} of ${histories.length} verdicts matched in ${seconds} s`);
  if (wrong.length > 0) throw new Error(`Wrong verdicts: ${wrong.map(({ name }) => name).join(', ')}`);
}
