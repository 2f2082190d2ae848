import type { Copy, Message } from '../../messages.js';
import { isReadableBy } from '../copy-versions.js';
import type { Context } from '../fleet/context.js';
import type { Directory } from './directory.js';
import type { Session } from './sessions.js';

/** Lists a token in the directory and tells its holder. The caller has made sure that no other token conflicts with it. */
export class Grants {
  readonly #context: Context;
  readonly #directory: Directory;

  constructor(context: Context, directory: Directory) {
    this.#context = context;
    this.#directory = directory;
  }

  read(session: Session, { id, key }: Message<'read'>, copy: Copy, asMaster = false): void {
    const master = this.#directory.addReader(key, session, asMaster);
    this.#context.tell(session.peer, { type: 'read-granted', id, key, master, copy });
  }

  fallback(session: Session, { id, key }: Message<'read'>, copy: Copy): void {
    const master = this.#directory.addReader(key, session);
    this.#context.tell(session.peer, { type: 'fallback-granted', id, key, master, copy });
  }

  /** `old` is a copy that was of no use to the reader, because it has expired or is of another version. */
  load(session: Session, read: Message<'read'>, old: Copy | undefined): void {
    const { id, key } = read;
    const context = this.#context;
    this.#directory.addReader(key, session);
    const missed = old ? undefined : context.policy.missedEverywhere?.(key);
    const usable = old && this.isOfUseIfLoadFails(session, read, old);
    const uses = old?.uses ?? missed?.uses ?? 1;
    context.tell(session.peer, {
      type: 'load-granted',
      id,
      key,
      uses,
      copy: usable ? old : undefined,
      narrowly: missed?.narrowly,
      wantsCopy: missed?.shared && session.peer !== context.self,
    });
  }

  isOfUseIfLoadFails({ peer }: Session, read: Message<'read'>, old: Copy): boolean {
    const { uptimeMs, config } = this.#context;
    return isReadableBy(peer, read, old) && uptimeMs < old.expiresAt + config.staleIfErrorMs;
  }

  write(session: Session, request: Message<'write-request'>, copy: Copy | undefined): void {
    const { id, key, removes } = request;
    if (removes) {
      this.#directory.remove(key, session);
      this.removed(session, request);
    } else {
      const fenceEpoch = this.listWriter(session, key);
      this.#context.tell(session.peer, { type: 'write-granted', id, key, fenceEpoch, copy, removed: removes });
    }
  }

  /** Answers a request that only removes the value. No token goes with it. */
  removed({ peer }: Session, { id, key }: Message<'write-request'>): void {
    this.#context.tell(peer, { type: 'write-granted', id, key, fenceEpoch: 0, copy: undefined, removed: true });
  }

  /** Returns the fence epoch that goes with the token. */
  listWriter(session: Session, key: string): number {
    this.#directory.setWriter(key, session);
    return this.#context.fences.nextEpoch(this.#context.now);
  }
}
