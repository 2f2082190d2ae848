import { randomBytes } from 'node:crypto';
import type { Session } from '../../shared/postgres-session.js';
import { decodeStreamMessage, encodeStatus, type StreamMessage } from './pgoutput.js';
import { APPLICATION_NAME, explainSlotFailure } from './set-up.js';

/** The part of pg's connection that a replication stream needs. pg does not document it. */
interface CopyConnection {
  on(event: 'copyData', listener: (message: { chunk: Buffer }) => void): void;
  sendCopyFromChunk(chunk: Buffer): void;
}

/** A temporary replication slot. The server drops it when its connection ends, so it cannot be left to fill the disk. */
export class Slot {
  readonly name = `covey_${randomBytes(12).toString('hex')}`;
  readonly #session: Session;
  readonly #connection: CopyConnection;
  #acknowledged = 0n;

  /** `session` must be a replication connection. */
  constructor(session: Session) {
    this.#session = session;
    this.#connection = session.client.connection as unknown as CopyConnection;
  }

  /** Waits for the transactions that are writing now. */
  async create(): Promise<void> {
    const session = this.#session;
    try {
      // The two timeouts free the slot of a reader that has stopped without dying.
      await session.query(`SET application_name = ${APPLICATION_NAME}; SET statement_timeout = 0; SET lock_timeout = 0;
        SET idle_session_timeout = '60s';
        SELECT set_config('wal_sender_timeout', '60s', false) WHERE current_setting('wal_sender_timeout') = '0'`);
      // Otherwise every try behind a long transaction would take up another slot. The server notices that the reader has
      // gone only during SQL, hence the function in place of CREATE_REPLICATION_SLOT.
      await session.abandonStatementsOnEnd();
      await session.query(`SELECT pg_create_logical_replication_slot('${this.name}', 'pgoutput', true)`);
    } catch (error) {
      throw explainSlotFailure(error, session);
    }
  }

  /** Streams until the session ends. If `onMessage` throws, that ends it. */
  stream(quotedPublication: string, onMessage: (message: StreamMessage) => void): void {
    const session = this.#session;
    this.#connection.on('copyData', ({ chunk }) => {
      if (session.ended.aborted) return;
      try {
        const message = decodeStreamMessage(chunk);
        if (message.type !== 'keepalive') onMessage(message);
        else if (message.wantsReply) this.acknowledge(this.#acknowledged);
      } catch (error) {
        session.end(error);
      }
    });
    // Replication commands know no backslash escapes, so only quotes are doubled.
    const publications = `'${quotedPublication.replaceAll("'", "''")}'`;
    const options = `proto_version '1', messages 'true', publication_names ${publications}`;
    session.query(`START_REPLICATION SLOT ${this.name} LOGICAL 0/0 (${options})`).then(
      () => session.end(new Error('the server ended the stream')),
      (error: unknown) => session.end(error),
    );
  }

  /** Lets the server recycle its log up to `lsn`. */
  acknowledge(lsn: bigint): void {
    this.#acknowledged = lsn;
    this.#connection.sendCopyFromChunk(encodeStatus(lsn));
  }
}
