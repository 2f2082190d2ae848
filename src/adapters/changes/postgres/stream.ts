import type { ChangeListener, ChangeStream } from '../../../core/change-feed.js';
import { CoveyError } from '../../../core/errors.js';
import { onAbort, within } from '../../../runtime/timeout.js';
import { postgresProblem, Session } from '../../shared/postgres-session.js';
import { type Catalog, catalogReader, readBaseTypes } from './catalog.js';
import type { FeedSettings } from './options.js';
import type { StreamMessage } from './pgoutput.js';
import {
  checkNotStandby,
  checkServer,
  checkTables,
  explainCatalogFailure,
  explainSlowStart,
  publish,
} from './set-up.js';
import { Slot } from './slot.js';
import { type Schema, TransactionReader } from './transactions.js';
import { awaitOlderTransactions, newXid, VisibilityQueue } from './visibility.js';

/** Two readers that set up at once can each spoil one try of the other's. */
const PUBLISH_TRIES = 3;

const feedProblem = (cause: unknown): CoveyError => postgresProblem("follow PostgreSQL's changes", cause);

/** Opens the two connections of one reading: one that streams, and one for every question. Either ends the other. */
export async function openStream(settings: FeedSettings, listener: ChangeListener): Promise<ChangeStream> {
  const control = new Session(settings.config);
  const replication = new Session({ ...settings.config, replication: 'database' });
  const end = (cause: unknown): void => {
    control.end(cause);
    replication.end(cause);
  };
  onAbort(listener.signal, () => end(listener.signal.reason));
  try {
    listener.signal.throwIfAborted();
    // A barrier's marker must be flushed at once, or it would wait for the WAL writer, but it needs no standby.
    await control.query(
      `SET synchronous_commit = local; SET default_transaction_isolation = 'read committed'; SET jit = off`,
    );
    await control.abandonStatementsOnEnd();
    const server = await prepare(control, settings);
    using _slowStart = explainSlowStart(control, (error) => listener.warn(error));
    const slot = new Slot(replication);
    await slot.create();
    const stream = new PostgresStream(control, slot, server, settings, listener, await newXid(control));
    await awaitOlderTransactions(control);
    replication.ended.throwIfAborted();
    for (const { ended } of [control, replication]) onAbort(ended, () => listener.fail(feedProblem(ended.reason)));
    return stream;
  } catch (error) {
    end(error);
    throw feedProblem(error);
  }
}

interface Server {
  readonly version: number;
  /** As it was before the slot was made. */
  readonly schema: Schema;
  readCatalog(): Promise<Catalog>;
}

/** Checks the server and the tables, and publishes those that need it. */
async function prepare(control: Session, settings: FeedSettings): Promise<Server> {
  const version = await checkServer(control);
  const readCatalog = catalogReader(
    control,
    settings.tables.map(({ quoted }) => quoted),
    settings.publication,
    version,
  );
  for (let tries = 0; tries < PUBLISH_TRIES; tries++) {
    const catalog = await readCatalog().catch(async (cause: unknown) => {
      throw await explainCatalogFailure(cause, control, settings);
    });
    checkNotStandby(catalog);
    const missing = checkTables(catalog, settings, version);
    if (catalog.publication && missing.length === 0)
      return { version, readCatalog, schema: await schemaOf(control, catalog) };
    await publish(control, catalog, missing, settings);
  }
  throw new CoveyError('CONFLICT', `the publication ${settings.quotedPublication} keeps changing.`);
}

async function schemaOf(control: Session, catalog: Catalog): Promise<Schema> {
  const baseTypes = await readBaseTypes(control);
  const parserOf: Schema['parserOf'] = (typeOid) => {
    const base = baseTypes.get(typeOid);
    return base === undefined ? control.client.getTypeParser(typeOid, 'text') : parserOf(base);
  };
  return { catalog, parserOf };
}

/** One reading of the log, from a slot that has just been made. */
class PostgresStream implements ChangeStream {
  readonly #control: Session;
  readonly #slot: Slot;
  readonly #server: Server;
  readonly #settings: FeedSettings;
  readonly #signal: AbortSignal;
  readonly #transactions: TransactionReader;
  readonly #queue: VisibilityQueue;
  /** The transaction that is being streamed, and whether it holds the awaited marker. */
  #xid = 0;
  #hasMarker = false;
  #markers = 0;
  #onMarker: ((endLsn: bigint) => void) | undefined;

  constructor(
    control: Session,
    slot: Slot,
    server: Server,
    settings: FeedSettings,
    listener: ChangeListener,
    recentXid: bigint,
  ) {
    this.#control = control;
    this.#slot = slot;
    this.#server = server;
    this.#settings = settings;
    this.#signal = listener.signal;
    this.#transactions = new TransactionReader(settings.tables, server.schema, (error) => listener.warn(error));
    this.#queue = new VisibilityQueue(control, recentXid, (invalidations) => listener.invalidate(invalidations));
    slot.stream(settings.quotedPublication, (message) => this.#onMessage(message));
  }

  /** Sends a marker through the log. Commits are streamed in order, so when it comes back, all earlier ones have. */
  async catchUp(): Promise<void> {
    try {
      const arrived = new Promise<bigint>((resolve) => {
        this.#onMarker = resolve;
      });
      const [row] = await this.#control.query(
        `SELECT pg_logical_emit_message(true, '${this.#slot.name}', '${++this.#markers}'), pg_current_xact_id() AS xid`,
      );
      this.#queue.recentXid = BigInt(row?.xid as string);
      await this.#checkCatalog();
      const endLsn = await within({ signal: this.#signal }, () => arrived);
      await this.#queue.delivered;
      // Markers keep the slot moving even while only other databases write.
      this.#slot.acknowledge(endLsn);
    } catch (error) {
      throw feedProblem(error);
    }
  }

  #onMessage(message: StreamMessage): void {
    const transactions = this.#transactions;
    switch (message.type) {
      case 'begin':
        this.#xid = message.xid;
        this.#hasMarker = false;
        break;
      case 'relation':
        transactions.onRelation(message);
        break;
      case 'row':
        transactions.onRow(message);
        break;
      case 'truncate':
        transactions.onTruncate(message.oids);
        break;
      case 'message':
        this.#hasMarker ||= message.prefix === this.#slot.name && message.read() === `${this.#markers}`;
        break;
      case 'commit': {
        const batch = transactions.commit();
        if (batch) this.#queue.add(this.#xid, batch.invalidations);
        if (this.#hasMarker) this.#onMarker?.(message.endLsn);
        break;
      }
    }
  }

  /** Clears if a table has changed in a way that the stream does not carry: a new column, a rewrite, a partition gone. */
  async #checkCatalog(): Promise<void> {
    const before = this.#transactions.catalog;
    const catalog = await this.#server.readCatalog();
    checkNotStandby(catalog);
    if (describe(catalog) === describe(before)) return;
    // A transaction that wrote while its table was out of the publication may still be open, and will never be streamed.
    // A clear now would come too early for it. A new slot waits for it.
    const known = new Set(before.relations.flatMap(({ publishedBy }) => publishedBy));
    const republished =
      catalog.publication?.version !== before.publication?.version ||
      catalog.relations.some(({ publishedBy }) => publishedBy.some((id) => !known.has(id)));
    if (checkTables(catalog, this.#settings, this.#server.version).length > 0 || republished) {
      const message = `the publication ${this.#settings.quotedPublication} has changed or lacks a table, so the feed is opened again.`;
      throw new CoveyError('CONFLICT', message);
    }
    this.#transactions.setSchema(await schemaOf(this.#control, catalog));
    this.#queue.add(undefined, [{}]);
  }
}

function describe({ publication, relations }: Catalog): string {
  return JSON.stringify([publication, relations]);
}
