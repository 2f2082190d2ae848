import { CoveyError, show } from '../errors.js';

/** A longer path is shown by its start. That of a cycle has a hundred steps. */
const MAX_SHOWN_STEPS = 12;

/** Something in a value that cannot be encoded. Each level that it is thrown through adds its step to the path. */
export class Refusal {
  readonly #what: string;
  readonly #cure: string;
  readonly #steps: string[] = [];

  constructor(what: string, cure: string) {
    this.#what = what;
    this.#cure = cure;
  }

  /** Returns `error`. If that is a refusal, it was found under `key`: a property's name, an index, or a key of a Map. */
  static under(error: unknown, key: unknown, inMap = false): unknown {
    if (!(error instanceof Refusal)) return error;
    const isName = typeof key === 'string' && /^[a-z_$][\w$]{0,79}$/i.test(key);
    error.#steps.unshift(inMap ? `.get(${show(key)})` : isName ? `.${key}` : `[${show(key)}]`);
    return error;
  }

  toError(): CoveyError {
    const path = this.#steps.slice(0, MAX_SHOWN_STEPS).join('') + (this.#steps.length > MAX_SHOWN_STEPS ? '…' : '');
    return new CoveyError(
      'INVALID_ARGUMENT',
      `value${path} ${this.#what}, which cannot be sent to another node. ${this.#cure}`,
    );
  }
}
