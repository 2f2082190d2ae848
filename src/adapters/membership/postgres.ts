import type { Cancel, Membership } from '../../core/adapters.js';
import { checkInteger } from '../../core/arguments.js';
import { CoveyError, reasonOf } from '../../core/errors.js';
import { systemClock } from '../../runtime/system-clock.js';
import { onAbort } from '../../runtime/timeout.js';
import { askServer, ENGINE_TIMEOUT_MS } from '../shared/deadline.js';
import { checkedMembership } from '../shared/membership-calls.js';
import {
  checkConnection,
  literal,
  NO_PRIVILEGE,
  type PostgresConnection,
  postgresProblem,
  quoteTable,
  Session,
  sqlStateOf,
  standbyError,
} from '../shared/postgres-session.js';
import { escapeName } from '../transports/names.js';

export interface PostgresMembershipOptions {
  connection: PostgresConnection;
  /** `table` or `schema.table`. It is made if it is missing. Default "covey_members". */
  table?: string;
  /** How long a call waits for PostgreSQL. Default 5,000. */
  timeoutMs?: number;
}

/** A `Membership` is never closed, so its connection ends when it has not been used for this long. */
const IDLE_MS = 10_000;
const MAX_WAITING = 1024;

const UNDEFINED_TABLE = '42P01';
const READ_ONLY = '25006';
/** What the loser gets when two nodes make the table at once. */
const ALREADY_MADE = ['23505', '42P07', '42710'];

/** Keeps each fleet's record in one row of a table. It has a connection of its own, so a full pool cannot starve it. */
export function postgresMembership(options: PostgresMembershipOptions): Membership {
  const config = checkConnection('postgresMembership', options, ['table', 'timeoutMs']);
  const table = quoteTable('table', options.table ?? 'covey_members');
  const timeoutMs = checkInteger('timeoutMs', options.timeoutMs ?? ENGINE_TIMEOUT_MS, 1, 2 ** 31 - 1);
  const createTable = `CREATE TABLE IF NOT EXISTS ${table} (fleet text PRIMARY KEY, record text NOT NULL);`;
  // The statements of one query are one transaction, and these settings end with it, so a pooler may share the backend.
  // A swap that the server acknowledged must survive a crash, and one that was given up must not wait for a lock for ever.
  const settings = `SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = ${timeoutMs};
    SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') IN ('off', 'local');`;
  let current: Session | undefined;
  let cancelIdleTimer: Cancel | undefined;
  let waiting = 0;

  function session(): Session {
    if (current && !current.ended.aborted) return current;
    const opened = new Session(config);
    // If someone cancels a commit that waits for a synchronous standby, it succeeds with only a warning of this code. Those
    // that greet a new connection, such as of a collation's version, have the same code and are harmless.
    opened.client.once('connect', () =>
      opened.client.on('notice', ({ message, code }) => {
        if (code === '01000') opened.end(new Error(message));
      }),
    );
    current = opened;
    return opened;
  }

  /** Runs `change`, if there is one, and gives the record as it then stands. */
  async function transact(on: Session, fleet: string, change: string): Promise<string | undefined> {
    const [row] = await on.query(`${settings} ${change}
      SELECT pg_is_in_recovery() AS standby, (SELECT record FROM ${table} WHERE fleet = ${fleet}) AS record`);
    on.ended.throwIfAborted();
    if (row?.standby !== 'f') throw standbyError();
    return row.record ?? undefined;
  }

  async function makeTable(on: Session): Promise<void> {
    try {
      await on.query(createTable);
    } catch (cause) {
      if (ALREADY_MADE.includes(sqlStateOf(cause) ?? '')) return;
      if (sqlStateOf(cause) !== NO_PRIVILEGE) throw cause;
      const message = `the table ${table} is missing, and could not be made (${reasonOf(cause)}). Run:`;
      throw new CoveyError('FORBIDDEN', `${message} ${createTable} ${grant(on)}`, { cause });
    }
  }

  function grant({ client }: Session): string {
    return `GRANT SELECT, INSERT, UPDATE ON ${table} TO ${client.escapeIdentifier(client.user ?? '')};`;
  }

  async function attempt(fleet: string, change: string, givenUp: AbortSignal): Promise<string | undefined> {
    const on = session();
    const unfollow = onAbort(givenUp, () => on.end(new Error('an earlier call was given up')));
    try {
      return await transact(on, fleet, change).catch(async (error: unknown) => {
        if (sqlStateOf(error) !== UNDEFINED_TABLE) throw error;
        await makeTable(on);
        return transact(on, fleet, change);
      });
    } catch (cause) {
      // The next call connects anew. After a failover, the same address may then lead to the primary.
      on.end(cause);
      if (sqlStateOf(cause) === READ_ONLY) throw standbyError();
      if (sqlStateOf(cause) !== NO_PRIVILEGE) throw postgresProblem("reach the fleet's record in PostgreSQL", cause);
      throw new CoveyError('FORBIDDEN', `${reasonOf(cause)}. Run: ${grant(on)}`, { cause });
    } finally {
      unfollow();
    }
  }

  async function call(fleet: string, change: string, signal: AbortSignal | undefined): Promise<string | undefined> {
    if (waiting >= MAX_WAITING) {
      throw new CoveyError('OVERLOADED', `${waiting} calls are already waiting for PostgreSQL. Check that it is up.`);
    }
    waiting++;
    cancelIdleTimer?.();
    try {
      return await askServer({ server: 'PostgreSQL', timeoutMs, signal }, (givenUp) => attempt(fleet, change, givenUp));
    } finally {
      if (--waiting === 0)
        cancelIdleTimer = systemClock.setTimer(IDLE_MS, () => current?.end('idle'), { background: true });
    }
  }

  const keyOf = (fleet: string): string => literal(escapeName(fleet));
  return checkedMembership({
    read: (fleet, signal) => call(keyOf(fleet), '', signal),
    swap(fleet, expected, next, signal) {
      const key = keyOf(fleet);
      const change =
        expected === undefined
          ? `INSERT INTO ${table} (fleet, record) VALUES (${key}, ${literal(next)}) ON CONFLICT DO NOTHING;`
          : `UPDATE ${table} SET record = ${literal(next)} WHERE fleet = ${key} AND record = ${literal(expected)};`;
      return call(key, change, signal);
    },
  });
}
