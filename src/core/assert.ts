import { CoveyError, show } from './errors.js';

/**
 * The `default` of a `switch` over a union. It compiles only if every member has a case, and throws if a program without
 * types passes something else. `what` names the union, as in "input of FinalWriter".
 */
export function assertNever(value: never, what: string): never {
  const unknown: unknown = value;
  const type: unknown = typeof unknown === 'object' && unknown !== null ? Reflect.get(unknown, 'type') : unknown;
  throw new CoveyError('INVALID_ARGUMENT', `${show(type)} is not a known ${what}.`);
}

/** One pass over a machine's invariants. */
export class InvariantCheck {
  /** How many conditions have been checked, which tells a simulation what the pass cost. */
  count = 0;
  readonly #machine: string;

  constructor(machine: string) {
    this.#machine = machine;
  }

  /** `rule` says what must be true, and `subject` is the key, path or peer that it is about. */
  that(condition: boolean, rule: string, subject?: unknown): void {
    this.count++;
    if (condition) return;
    const about = subject === undefined ? '' : ` for ${show(subject)}`;
    throw new Error(`${this.#machine} broke an invariant${about}: ${rule}.`);
  }
}
