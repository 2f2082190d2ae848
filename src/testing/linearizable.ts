import { checkFunction, checkInteger, checkOptions, invalid } from '../core/arguments.js';
import { CoveyError, show } from '../core/errors.js';
import { structureOf } from './structure.js';

const DEFAULT_MAX_STEPS = 3_000_000;
/** Comparing two sets of operations is this much cheaper than a step of the model. */
const COMPARISONS_PER_STEP = 64;
const EXPLAINED_OPERATIONS = 8;
const EXPLAINED_CHARACTERS = 120;

/** One call as its caller saw it. Leave out `end` if it failed or never returned: it may then happen late, or never. */
export interface Operation<Input, Output> {
  start: number;
  end?: number;
  input: Input;
  output?: Output;
}

/** How an object behaves when it is called by one caller at a time. */
export interface Model<State, Input, Output> {
  initial: State;
  /** Every state that `operation` may leave, or none if it could not have had its output. It must not change `state`. */
  step(state: State, operation: Operation<Input, Output>): readonly State[];
}

export type Verdict = { linearizable: true; explanation?: undefined } | { linearizable: false; explanation: string };

/**
 * Decides whether the operations can be put in one order that the model allows, in which none comes before another
 * that ended before it started. The problem is NP-complete: after `maxSteps` steps of the model (default 3,000,000)
 * it throws TOO_LARGE and gives no verdict.
 */
export function checkLinearizable<State, Input, Output>(
  model: Model<State, Input, Output>,
  operations: readonly Operation<Input, Output>[],
  options: { maxSteps?: number } = {},
): Verdict {
  checkOptions('checkLinearizable', options, ['maxSteps']);
  checkFunction('model.step', model?.step);
  checkHistory(operations);
  return new Search(model, operations, checkInteger('maxSteps', options.maxSteps ?? DEFAULT_MAX_STEPS, 1)).run();
}

function checkHistory(operations: readonly Operation<unknown, unknown>[]): void {
  if (!Array.isArray(operations)) throw invalid('operations', 'an array', operations);
  for (const [i, operation] of operations.entries()) {
    if (!Number.isFinite(operation?.start))
      throw invalid(`operations[${i}].start`, 'a finite number', operation?.start);
    const { start, end } = operation;
    if (end === undefined || (typeof end === 'number' && end >= start)) continue;
    throw invalid(`operations[${i}].end`, `absent, or no less than its start of ${start}`, end);
  }
}

/** Which answered operations are still to be placed, by their rank in order of start. */
interface Frontier {
  /** The operations that may be placed next: no unplaced operation ended before they started. */
  readonly open: readonly number[];
  /** The rank of the first operation that is not yet open. No later one is open either. */
  readonly next: number;
  /** The earliest end among the open operations. */
  readonly deadline: number;
}

/** The first operations of an order that the model allows, as a list linked backwards. */
interface Prefix<State, Input, Output> {
  readonly frontier: Frontier;
  readonly state: State;
  /** One bit for each unanswered operation that it has used. */
  readonly spent: bigint;
  readonly last?: Operation<Input, Output>;
  readonly before?: Prefix<State, Input, Output>;
}

/**
 * A depth-first search over orders. It skips a prefix if an earlier one reached the same frontier and state while using
 * only a subset of its unanswered operations.
 */
class Search<State, Input, Output> {
  readonly #model: Model<State, Input, Output>;
  readonly #answered: Operation<Input, Output>[];
  readonly #unanswered: Operation<Input, Output>[];
  readonly #maxSteps: number;
  /** By frontier and state, the sets of unanswered operations with which they have been reached. */
  readonly #reached = new Map<string, bigint[]>();
  readonly #stateIds = new Map<string, number>();
  readonly #stack: { prefix: Prefix<State, Input, Output>; extend: 'answered' | 'unanswered' }[] = [];
  #steps = 0;

  constructor(model: Model<State, Input, Output>, operations: readonly Operation<Input, Output>[], maxSteps: number) {
    const sorted = [...operations].sort((a, b) => a.start - b.start);
    this.#model = model;
    this.#answered = sorted.filter(({ end }) => end !== undefined);
    this.#unanswered = sorted.filter(({ end }) => end === undefined);
    this.#maxSteps = maxSteps;
  }

  run(): Verdict {
    let furthest: Prefix<State, Input, Output> = {
      frontier: this.#widen([], 0),
      state: this.#model.initial,
      spent: 0n,
    };
    this.#offer(furthest);
    for (let task = this.#stack.pop(); task; task = this.#stack.pop()) {
      const { prefix, extend } = task;
      if (prefix.frontier.open.length === 0) return { linearizable: true };
      if (isFurther(prefix.frontier, furthest.frontier)) furthest = prefix;
      if (extend === 'answered') this.#placeAnswered(prefix);
      else this.#placeUnanswered(prefix);
    }
    const stuck = furthest.frontier.open.flatMap((rank) => this.#answered[rank] ?? []);
    return { linearizable: false, explanation: explain(furthest, stuck) };
  }

  #placeAnswered(prefix: Prefix<State, Input, Output>): void {
    const { open, next } = prefix.frontier;
    // Pushed first, so unanswered operations are tried only after every answered one has failed from here.
    if (this.#unanswered.length > 0) this.#stack.push({ prefix, extend: 'unanswered' });
    for (const rank of open.toReversed()) {
      const last = this.#answered[rank];
      if (!last) continue;
      for (const state of this.#step(prefix.state, last)) {
        const frontier = this.#widen(
          open.filter((other) => other !== rank),
          next,
        );
        this.#offer({ frontier, state, spent: prefix.spent, last, before: prefix });
      }
    }
  }

  #placeUnanswered(prefix: Prefix<State, Input, Output>): void {
    for (const [rank, last] of this.#unanswered.entries()) {
      if (last.start > prefix.frontier.deadline) return;
      const spent = prefix.spent | (1n << BigInt(rank));
      if (spent === prefix.spent) continue;
      for (const state of this.#step(prefix.state, last)) {
        this.#offer({ frontier: prefix.frontier, state, spent, last, before: prefix });
      }
    }
  }

  #widen(open: number[], from: number): Frontier {
    const endOf = (rank: number): number => this.#answered[rank]?.end ?? Number.POSITIVE_INFINITY;
    let deadline = open.reduce((least, rank) => Math.min(least, endOf(rank)), Number.POSITIVE_INFINITY);
    let next = from;
    for (
      let operation = this.#answered[next];
      operation && operation.start <= deadline;
      operation = this.#answered[next]
    ) {
      deadline = Math.min(deadline, endOf(next));
      open.push(next++);
    }
    return { open, next, deadline };
  }

  #offer(prefix: Prefix<State, Input, Output>): void {
    const { frontier, state, spent } = prefix;
    const structure = structureOf(state);
    if (!this.#stateIds.has(structure)) this.#stateIds.set(structure, this.#stateIds.size);
    const place = `${this.#stateIds.get(structure)} ${frontier.next} ${frontier.open.join()}`;
    const earlier = this.#reached.get(place) ?? [];
    this.#steps += earlier.length / COMPARISONS_PER_STEP;
    // An unanswered operation need never happen, so having more of them left is never worse.
    if (earlier.some((other) => (other & spent) === other)) return;
    this.#reached.set(place, [...earlier.filter((other) => (other & spent) !== spent), spent]);
    this.#stack.push({ prefix, extend: 'answered' });
  }

  #step(state: State, operation: Operation<Input, Output>): readonly State[] {
    if (++this.#steps > this.#maxSteps) {
      throw new CoveyError(
        'TOO_LARGE',
        `no verdict after ${this.#maxSteps} steps. Check each key apart, overlap fewer calls, or raise maxSteps.`,
      );
    }
    const states = this.#model.step(state, operation);
    if (Array.isArray(states)) return states;
    throw invalid('the result of model.step', 'an array of states', states);
  }
}

function isFurther(a: Frontier, b: Frontier): boolean {
  return a.deadline === b.deadline ? a.next - a.open.length > b.next - b.open.length : a.deadline > b.deadline;
}

/** Explains a failure. The culprit is the operation in `stuck` that ended first, since no order gets past its end. */
function explain<State, Input, Output>(
  furthest: Prefix<State, Input, Output>,
  stuck: Operation<Input, Output>[],
): string {
  const [culprit, ...others] = stuck.sort((a, b) => (a.end ?? 0) - (b.end ?? 0));
  const placed: string[] = [];
  let prefix = furthest;
  for (; prefix.last && prefix.before && placed.length < EXPLAINED_OPERATIONS; prefix = prefix.before) {
    placed.unshift(`  ${describe(prefix.last)}, leaving ${brief(prefix.state)}`);
  }
  const lines = [
    `No order of the operations accounts for ${culprit && describe(culprit)}.`,
    'The order that gets furthest:',
    `  ${prefix.before ? '… earlier operations, leaving' : 'at first'} ${brief(prefix.state)}`,
    ...placed,
  ];
  if (others.length > 0) lines.push('Under way at the same time, and of no help:');
  return [...lines, ...others.slice(0, EXPLAINED_OPERATIONS).map((other) => `  ${describe(other)}`)].join('\n');
}

function describe({ start, end, input, output }: Operation<unknown, unknown>): string {
  return end === undefined
    ? `[${start}, unanswered] ${brief(input)}`
    : `[${start}, ${end}] ${brief(input)} → ${brief(output)}`;
}

function brief(value: unknown): string {
  try {
    const text = structureOf(value);
    return text.length > EXPLAINED_CHARACTERS ? `${text.slice(0, EXPLAINED_CHARACTERS)}…` : text;
  } catch {
    // Inputs and outputs, unlike states, may hold anything.
    return show(value);
  }
}
