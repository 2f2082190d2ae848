import pg from 'pg';
import { checkOptions, checkText, invalid } from '../../core/arguments.js';
import { CoveyError, reasonOf, show } from '../../core/errors.js';
import { onAbort } from '../../runtime/timeout.js';

/** A connection string, or pg's `ClientConfig`. */
export type PostgresConnection = string | object;

export type Row = Record<string, string | null>;

/** PostgreSQL silently cuts a longer name, which could then mean another object. */
const MAX_NAME_BYTES = 63;
/** Covey's own queries give text, whatever parsers the application has set. */
const AS_TEXT = { getTypeParser: () => (text: string) => text } as pg.CustomTypesConfig;

export const literal = (text: string): string => pg.escapeLiteral(text);

/** Checks the names of `options`, and returns its connection. No error quotes a connection string, which may hold a password. */
export function checkConnection(
  name: string,
  options: { connection: unknown },
  others: readonly string[],
): pg.ClientConfig {
  if (typeof options === 'string') {
    throw new CoveyError('INVALID_ARGUMENT', `the options of ${name} must be an object, such as { connection }.`);
  }
  checkOptions(name, options, ['connection', ...others]);
  const { connection } = options;
  if (typeof connection === 'string' && connection !== '') return { connectionString: connection };
  // As a ClientConfig it would be empty, and so lead to pg's default database.
  if (connection instanceof URL)
    throw new CoveyError('INVALID_ARGUMENT', 'connection cannot be a URL object. Give its href.');
  if (typeof connection === 'object' && connection !== null && !Array.isArray(connection) && !('query' in connection)) {
    // In a pool's `options` the password is not enumerable.
    return { ...connection, password: (connection as pg.ClientConfig).password };
  }
  throw new CoveyError(
    'INVALID_ARGUMENT',
    "connection must be a connection string or pg's ClientConfig. It cannot be a pool or a client: Covey opens its own.",
  );
}

/** Returns the name as a quoted identifier, so its case counts and none of it is SQL. */
export function quoteName(option: string, name: unknown): string {
  const text = checkText(option, name, MAX_NAME_BYTES);
  if (!text.includes('\0') && Buffer.byteLength(text) <= MAX_NAME_BYTES) return pg.escapeIdentifier(text);
  throw invalid(option, `a name of at most ${MAX_NAME_BYTES} bytes, without NUL`, text);
}

/** The same for `table` or `schema.table`. The first dot ends the schema. */
export function quoteTable(option: string, name: unknown): string {
  const text = checkText(option, name, 2 * MAX_NAME_BYTES + 1);
  const dot = text.indexOf('.');
  const parts = dot < 0 ? [text] : [text.slice(0, dot), text.slice(dot + 1)];
  return parts.map((part) => quoteName(`each part of ${option} ${show(text)}`, part)).join('.');
}

/** The SQLSTATE `insufficient_privilege`. */
export const NO_PRIVILEGE = '42501';

/** The SQLSTATE of an error from the server. */
export function sqlStateOf(error: unknown): string | undefined {
  return error instanceof pg.DatabaseError ? error.code : undefined;
}

/** Words a failure that has no message of its own. */
export function postgresProblem(what: string, cause: unknown): CoveyError {
  if (cause instanceof CoveyError) return cause;
  const refused = /^(28|42501)/.test(sqlStateOf(cause) ?? '');
  // A host with several addresses fails with an AggregateError, whose own message is empty.
  const reason = reasonOf(cause instanceof AggregateError ? cause.errors[0] : cause);
  return new CoveyError(refused ? 'FORBIDDEN' : 'UNAVAILABLE', `could not ${what}: ${reason}`, { cause });
}

export function standbyError(): CoveyError {
  return new CoveyError(
    'UNAVAILABLE',
    'this PostgreSQL server is a standby, which may be behind. Connect to the primary.',
  );
}

/** One connection, which runs its queries in turn, never keeps the process alive, and is not opened again once it ends. */
export class Session {
  readonly client: pg.Client;
  readonly #ended = new AbortController();
  #last: Promise<unknown> | undefined;

  constructor(config: pg.ClientConfig & { replication?: 'database' }) {
    const own = { binary: false, keepAlive: true };
    this.client = new pg.Client({ fallback_application_name: 'covey', ...config, ...own } as pg.ClientConfig);
    // A replication stream is one query without end, so the application's limit on a query's time must not apply. It is
    // removed here, because the connection string and `pg.defaults` would both win over a missing option.
    (this.client as unknown as { connectionParameters: pg.ClientConfig }).connectionParameters.query_timeout = 0;
    this.client.on('error', (error) => this.end(error));
  }

  /** Aborts, with the cause, when the connection has ended. */
  get ended(): AbortSignal {
    return this.#ended.signal;
  }

  /** Resolves to the rows of the last statement. With `name`, the one statement is planned only once. */
  query(text: string, name?: string): Promise<Row[]> {
    this.#last ??= this.#connect();
    const result = this.#last.then(async () => {
      this.ended.throwIfAborted();
      const results = await this.client.query<Row>({ text, name, types: AS_TEXT });
      return [results].flat().at(-1)?.rows ?? [];
    });
    this.#last = result.catch(() => undefined);
    return result;
  }

  /**
   * Makes the server give up a statement that is waiting when this connection ends. Otherwise each try behind a lock or a
   * long transaction would leave one more process on the server. Servers on Windows refuse the setting.
   */
  async abandonStatementsOnEnd(): Promise<void> {
    await this.query(`SET client_connection_check_interval = '250ms'`).catch(() => undefined);
  }

  /** Ends the connection at once. It never cancels a query, which could make a commit that is not replicated succeed. */
  end(cause: unknown): void {
    if (this.ended.aborted) return;
    this.#ended.abort(cause);
    this.client.end().catch(() => undefined);
    this.client.connection.stream.destroy();
  }

  async #connect(): Promise<void> {
    await new Promise<unknown>((resolve, reject) => {
      this.ended.throwIfAborted();
      // pg leaves its promise pending if the client is ended while it connects.
      onAbort(this.ended, () => reject(this.ended.reason));
      this.client.connect().then(resolve, (error: unknown) => this.end(error));
    });
    (this.client as unknown as { unref(): void }).unref();
  }
}
