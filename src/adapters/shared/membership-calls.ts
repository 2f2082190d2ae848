import type { Membership } from '../../core/adapters.js';
import { checkCallOptions } from '../../core/arguments.js';

/** An engine's two calls, with the caller's signal in place of the options. */
interface EngineCalls {
  read(fleet: string, signal: AbortSignal | undefined): Promise<string | undefined>;
  swap(
    fleet: string,
    expected: string | undefined,
    next: string,
    signal: AbortSignal | undefined,
  ): Promise<string | undefined>;
}

/** Makes a `Membership` that checks each call's options before the engine is asked. */
export function checkedMembership(engine: EngineCalls): Membership {
  return {
    async read(fleet, options) {
      checkCallOptions('read', options);
      return engine.read(fleet, options?.signal);
    },
    async swap(fleet, expected, next, options) {
      checkCallOptions('swap', options);
      return engine.swap(fleet, expected, next, options?.signal);
    },
  };
}
