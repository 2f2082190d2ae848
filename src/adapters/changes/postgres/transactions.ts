import { Batch } from './batch.js';
import type { Catalog } from './catalog.js';
import type { FollowedTable } from './options.js';
import type { Column, StreamMessage } from './pgoutput.js';
import { RowMapper } from './row-mapper.js';

/** What rows are read with. It is replaced whenever the catalog changes. */
export interface Schema {
  readonly catalog: Catalog;
  parserOf(typeOid: number): (text: string) => unknown;
}

/** Gathers what the rows of the transaction that is being streamed make stale. */
export class TransactionReader {
  readonly #tables: readonly FollowedTable[];
  readonly #warn: (error: unknown) => void;
  #schema: Schema;
  /** By relation. The server describes one before its first row, and again after it changes. */
  readonly #columns = new Map<number, readonly Column[]>();
  readonly #mappers = new Map<number, readonly RowMapper[]>();
  #batch: Batch | undefined;

  constructor(tables: readonly FollowedTable[], schema: Schema, warn: (error: unknown) => void) {
    this.#tables = tables;
    this.#schema = schema;
    this.#warn = warn;
  }

  get catalog(): Catalog {
    return this.#schema.catalog;
  }

  setSchema(schema: Schema): void {
    this.#schema = schema;
    this.#mappers.clear();
    // Rows of this transaction that came earlier may have been skipped as those of an unknown table.
    this.#batch?.clear();
  }

  onRelation({ oid, columns }: Extract<StreamMessage, { type: 'relation' }>): void {
    this.#columns.set(oid, columns);
    this.#mappers.delete(oid);
  }

  onRow({ oid, isUpdate, read }: Extract<StreamMessage, { type: 'row' }>): void {
    // Even a row that maps to nothing makes a batch, so that its commit is awaited. It may be in a partition that is too
    // new to be known, and the clear for that partition must not come before the row is visible.
    this.#batch ??= new Batch();
    if (this.#batch.clears) return;
    const mappers = this.#mappersOf(oid);
    if (mappers.length === 0) return;
    const change = read();
    try {
      for (const mapper of mappers) this.#batch.add(mapper.map(change, isUpdate));
    } catch (error) {
      this.#batch.clear();
      this.#warn(error);
    }
  }

  onTruncate(oids: readonly number[]): void {
    this.#batch ??= new Batch();
    if (this.catalog.relations.some(({ oid }) => oids.includes(oid))) this.#batch.clear();
  }

  /** Ends the transaction. Undefined if it changed no table. */
  commit(): Batch | undefined {
    const batch = this.#batch;
    this.#batch = undefined;
    return batch;
  }

  #mappersOf(oid: number): readonly RowMapper[] {
    const known = this.#mappers.get(oid);
    if (known) return known;
    const { catalog, parserOf } = this.#schema;
    const mappers = catalog.relations
      .filter((relation) => relation.oid === oid)
      .map(({ table, name }) => {
        const columns = catalog.relations.find((root) => root.isRoot && root.table === table)?.columns ?? [];
        return new RowMapper(
          this.#tables[table] as FollowedTable,
          { name, columns },
          this.#columns.get(oid) ?? [],
          parserOf,
        );
      });
    this.#mappers.set(oid, mappers);
    return mappers;
  }
}
