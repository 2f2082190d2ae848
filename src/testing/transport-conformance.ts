import type { Clock, NodeId, Transport } from '../core/adapters.js';
import { checkFunction, checkMethods, checkNumber, checkOptions } from '../core/arguments.js';
import { equalBytes } from '../core/bytes.js';
import { show } from '../core/errors.js';
import { seededRandom } from '../core/hash.js';
import { systemClock } from '../runtime/system-clock.js';
import { demand, Trial } from './transport-trial.js';

/** Transports that can reach each other, made afresh for one case. */
export interface TransportFixture {
  /** One for each id asked for, in order. A transport that picks its own id, as TCP does, may ignore the one given. */
  transports: readonly Transport[];
  /** An id that is well formed for this transport and that nobody has. Default "absent". */
  absentId?: NodeId;
  /** Called after the case, whether it passed or failed. */
  close?(): unknown;
}

export interface ConformanceCase {
  readonly name: string;
  /** Rejects with an error that says which rule was broken. */
  run(): Promise<void>;
}

export interface ConformanceOptions {
  /** How long a frame is sent again and again before it counts as undeliverable. Default 5,000. */
  timeoutMs?: number;
  /** Default: `systemClock`. */
  clock?: Clock;
}

/** The largest frame that is tried. It is also the size used for a transport that states no limit. */
const MAX_TRIED_BYTES = 2 ** 20;
const PLAIN_IDS = ['a', 'b', 'c'];
const AWKWARD_IDS = ['n.1', 'n.*', 'n.>', 'n_1', 'N.1', 'n%002e1', 'n 1\r\n', '__proto__', '\ufeff節/🐦:1'];

type Rule = (trial: Trial, a: Transport, b: Transport, c: Transport) => Promise<void>;

const RULES: readonly (readonly [name: string, rule: Rule, ids?: readonly NodeId[]])[] = [
  ['has an id of its own and a usable frame limit', statesItself],
  ['carries frames between every pair, and names their sender', joinsEveryPair],
  ['keeps every byte value', (trial, a, b) => trial.carry(a, b, [Uint8Array.from({ length: 256 }, (_, i) => i)])],
  ['carries a frame of one byte', (trial, a, b) => trial.carry(a, b, [Uint8Array.of(0)])],
  ['carries a frame of maxFrameBytes', carriesLargest],
  ['sends only the viewed part of a buffer, and leaves the buffer alone', sendsViews],
  ['neither joins nor splits the frames of a burst', keepsBoundaries],
  ['never overwrites a frame that it has delivered', leavesFramesAlone],
  ['lets a receiver send', letsReceiverSend],
  ['stops calling a cancelled receiver, and takes a new one', cancels],
  ['carries on after sending to a node that is not there', survivesAbsence],
  ['treats ids as plain text', joinsEveryPair, AWKWARD_IDS],
];

/**
 * The rules that Covey needs a `Transport` to keep, as cases for any test runner.
 * A transport may lose, repeat and reorder frames, and need not deliver to its own id.
 */
export function transportConformance(
  connect: (ids: readonly NodeId[]) => TransportFixture | Promise<TransportFixture>,
  options: ConformanceOptions = {},
): readonly ConformanceCase[] {
  checkFunction('connect', connect);
  checkOptions('transportConformance', options, ['timeoutMs', 'clock']);
  const timeoutMs = checkNumber('timeoutMs', options.timeoutMs ?? 5000, 1);
  const clock = checkMethods('clock', options.clock ?? systemClock, ['now', 'setTimer']);

  async function run(rule: Rule, ids: readonly NodeId[]): Promise<void> {
    const fixture = await connect(ids);
    const trial = new Trial(fixture.transports, fixture.absentId ?? 'absent', timeoutMs, clock);
    try {
      const [a, b, c] = fixture.transports;
      demand(a && b && c && fixture.transports.length === ids.length, `connect must give ${ids.length} transports.`);
      for (const transport of fixture.transports) trial.listen(transport);
      await rule(trial, a, b, c);
      await trial.finish();
    } finally {
      trial.stop();
      await fixture.close?.();
    }
  }
  return RULES.map(([name, rule, ids = PLAIN_IDS]) => ({ name, run: () => run(rule, ids) }));
}

/** Bytes that no other seed gives. */
function noise(seed: number, length: number): Uint8Array {
  const random = seededRandom(seed);
  return new Uint8Array(length).map(() => random() * 256);
}

function burst(seed: number): Uint8Array[] {
  return Array.from({ length: 100 }, (_, i) => noise(seed + i, 8 + ((i * 37) % 500)));
}

async function statesItself({ transports }: Trial): Promise<void> {
  for (const { id, maxFrameBytes = 512 } of transports) {
    demand(typeof id === 'string' && id !== '', `id must be a string that is not empty, but it is ${show(id)}.`);
    demand(transports.filter((other) => other.id === id).length === 1, `Two transports have the id ${show(id)}.`);
    demand(maxFrameBytes >= 512, `maxFrameBytes must be at least 512, but it is ${show(maxFrameBytes)}.`);
  }
}

async function joinsEveryPair(trial: Trial): Promise<void> {
  const pairs = trial.transports.flatMap((from) =>
    trial.transports.filter((to) => to !== from).map((to) => [from, to] as const),
  );
  await Promise.all(pairs.map(([from, to], seed) => trial.carry(from, to, [noise(seed, 32)])));
}

function carriesLargest(trial: Trial, a: Transport, b: Transport): Promise<void> {
  return trial.carry(a, b, [noise(1, Math.min(a.maxFrameBytes ?? MAX_TRIED_BYTES, MAX_TRIED_BYTES))]);
}

async function sendsViews(trial: Trial, a: Transport, b: Transport): Promise<void> {
  const buffer = noise(1, 400);
  await trial.carry(a, b, [buffer.subarray(100, 200), buffer.subarray(200, 300)]);
  demand(equalBytes(buffer, noise(1, 400)), 'send changed or transferred a buffer that other frames share.');
}

async function keepsBoundaries(trial: Trial, a: Transport, b: Transport, c: Transport): Promise<void> {
  await Promise.all([trial.carry(a, b, burst(0)), trial.carry(c, b, burst(100)), trial.carry(b, a, burst(200))]);
}

/** `finish` compares every delivered frame with what it held on arrival. */
async function leavesFramesAlone(trial: Trial, a: Transport, b: Transport): Promise<void> {
  for (let round = 0; round < 3; round++) await trial.carry(a, b, burst(100 * round));
}

async function letsReceiverSend(trial: Trial, a: Transport, b: Transport): Promise<void> {
  const [question, answer] = [noise(1, 32), noise(2, 32)];
  const answered = trial.expect(b, a, answer);
  trial.listen(b, () => b.send(a.id, answer.slice()));
  trial.expect(a, b, question);
  await trial.repeat(() => a.send(b.id, question.slice()), answered, 'A frame sent from inside a receiver');
}

async function cancels(trial: Trial, a: Transport, b: Transport, c: Transport): Promise<void> {
  await trial.carry(a, b, [noise(1, 32)]);
  const cancel = trial.stopListening(b);
  trial.expect(a, b, noise(2, 32));
  a.send(b.id, noise(2, 32));
  await trial.carry(a, c, [noise(3, 32)]);
  trial.listen(b);
  cancel(); // A second call must not remove the new receiver.
  await trial.carry(a, b, [noise(4, 32)]);
}

async function survivesAbsence(trial: Trial, a: Transport, b: Transport): Promise<void> {
  for (const frame of burst(0)) a.send(trial.absentId, frame);
  await trial.carry(a, b, [noise(100, 32)]);
}
