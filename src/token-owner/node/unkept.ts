import type { CoveyError } from '../../core/errors.js';

/** The name of a keyspace's method that is for this package's adapters alone. */
export const NOTE_UNKEPT = Symbol.for('covey-cache.noteUnkept');

export interface NotesUnkept {
  /** Counts a loaded value that is not kept. `tooLarge` is the cause, where that is a limit. */
  [NOTE_UNKEPT]?(tooLarge?: CoveyError): void;
}
