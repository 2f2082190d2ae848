import type { Message } from '../../messages.js';
import type { Session } from './sessions.js';

export type Read = { readonly kind: 'read'; readonly session: Session; readonly message: Message<'read'> };

export type Write = {
  readonly kind: 'write';
  readonly session: Session;
  readonly message: Message<'write-request'>;
  /** Whether the writer has been told that it waits for a holder's application. */
  told?: boolean;
};

/** What can wait in a key's queue. */
export type Request =
  | Read
  | Write
  /** The paper's owner keeps a copy of what is read through it. */
  | { readonly kind: 'keep' }
  /** Takes the write token back, so that the next write has to come here, where its watchers are known. */
  | { readonly kind: 'demote' }
  | { readonly kind: 'revoke-all' }
  /** Tells the key's watchers, or `only` one that has just begun. */
  | { readonly kind: 'notify'; readonly only?: Session };
