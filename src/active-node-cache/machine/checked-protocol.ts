import { checkChoice, checkNumber, checkText, invalid } from '../../core/arguments.js';
import { data } from '../../core/encoding/data.js';
import { decode, encode } from '../../core/encoding/fields.js';
import type { CallId } from '../../core/inputs.js';
import { MAX_BODY_BYTES, MAX_DEPENDENCIES, MAX_KEY_LENGTH } from '../limits.js';
import type { KeyScope, PathProtocol, UpdateOutcome } from './path-protocol.js';
import type { CheckedSettings } from './settings.js';

/** A request either reads a key, or changes some, or does neither. */
interface Intent {
  readonly key: string | undefined;
  readonly changes: readonly KeyScope[];
}

interface Reuse {
  readonly lifetimeMs: number;
  /** The reply's key, and those that it depends on. */
  readonly paths: readonly string[];
}

export function encodeBody(value: unknown): Uint8Array {
  return encode(data, value, MAX_BODY_BYTES);
}

export function decodeBody<T>(body: Uint8Array): T {
  return decode(data, body) as T;
}

export function checkScope(name: string, scope: KeyScope): KeyScope {
  if (typeof scope === 'object' && scope !== null) {
    return { subtree: checkText(`the subtree of ${name}`, scope.subtree, MAX_KEY_LENGTH) };
  }
  return checkText(name, scope, MAX_KEY_LENGTH);
}

/**
 * Calls the application's protocol, and checks what comes back. Each method throws what the protocol throws.
 *
 * One step may work for many calls, as when a reply wakes all who wait for it. So each method takes the `call` that it
 * works for, if there is exactly one, and runs the application's code through the `runFor` setting.
 */
export class CheckedProtocol<Request, Reply> {
  readonly #protocol: PathProtocol<Request, Reply>;
  readonly #runFor: CheckedSettings<Request, Reply>['runFor'];

  constructor({ protocol, runFor }: CheckedSettings<Request, Reply>) {
    this.#protocol = protocol;
    this.#runFor = runFor;
  }

  intent(call: CallId | undefined, request: Request): Intent {
    return this.#runFor(call, () => {
      const changes = checkList('protocol.changes', this.#protocol.changes(request)).map((scope) =>
        checkScope('a key from protocol.changes', scope),
      );
      const key = changes.length > 0 ? undefined : this.#protocol.reads(request);
      return { changes, key: key === undefined ? key : checkText('the key from protocol.reads', key, MAX_KEY_LENGTH) };
    });
  }

  /** The terms on which a reply may be cached. Undefined for a reply that is for its caller alone. */
  reuse(call: CallId | undefined, key: string, reply: Reply, request: Request): Reuse | undefined {
    return this.#runFor(call, () => {
      const given = this.#protocol.lifetimeMs(reply, request);
      const lifetimeMs = checkNumber('the result of protocol.lifetimeMs', given, 0, Number.POSITIVE_INFINITY);
      if (lifetimeMs === 0) return undefined;
      const others = checkList('protocol.dependsOn', this.#protocol.dependsOn?.(reply, request) ?? []);
      const paths = new Set(others.map((other) => checkText('a key from protocol.dependsOn', other, MAX_KEY_LENGTH)));
      return paths.size > MAX_DEPENDENCIES ? undefined : { lifetimeMs, paths: [...paths.add(key)] };
    });
  }

  outcome(call: CallId | undefined, reply: Reply, request: Request): UpdateOutcome {
    if (!this.#protocol.outcome) return 'applied';
    const outcome = this.#runFor(call, () => this.#protocol.outcome?.(reply, request));
    return checkChoice('the result of protocol.outcome', outcome, ['applied', 'refused', 'unknown']);
  }

  /** Decodes a reply for one caller, and adapts it. `ageMs` is undefined for a reply that was made for this caller alone. */
  present(call: CallId, reply: Uint8Array, request: Uint8Array, ageMs: number | undefined): Reply {
    const adapt = this.#protocol.adapt;
    if (ageMs === undefined || !adapt) return decodeBody(reply);
    return this.#runFor(call, () => adapt.call(this.#protocol, decodeBody(reply), decodeBody(request), ageMs));
  }
}

function checkList<T>(method: string, items: readonly T[]): readonly T[] {
  if (Array.isArray(items)) return items;
  throw invalid(`the result of ${method}`, 'an array', items);
}
