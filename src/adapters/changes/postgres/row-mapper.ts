import { inspect } from 'node:util';
import type { Invalidation } from '../../../core/change-feed.js';
import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import type { FollowedTable } from './options.js';
import type { Column, RowChange, Tuple } from './pgoutput.js';

type Parser = (text: string) => unknown;

/** Names that libraries probe any object for. Reading one is not reading a column. */
const PROBED = new Set(['then', 'toJSON']);

/** Turns the changed rows of one relation into invalidations, through one table's mapping. */
export class RowMapper {
  readonly #table: FollowedTable;
  readonly #relationName: string;
  readonly #columns: readonly Column[];
  readonly #indexes: ReadonlyMap<string, number>;
  readonly #parsers: readonly Parser[];
  /** Also has the generated columns, which the stream leaves out. */
  readonly #allNames: readonly string[];

  constructor(
    table: FollowedTable,
    relation: { name: string; columns: readonly string[] },
    columns: readonly Column[],
    parserOf: (typeOid: number) => Parser,
  ) {
    this.#table = table;
    this.#relationName = relation.name;
    this.#columns = columns;
    this.#indexes = new Map(columns.map(({ name }, index) => [name, index]));
    this.#parsers = columns.map(({ typeOid }) => parserOf(typeOid));
    this.#allNames = [...new Set([...this.#indexes.keys(), ...relation.columns])];
  }

  /** Throws if the mapping does, or reads what the stream did not carry. */
  map({ before, after }: RowChange, isUpdate: boolean): Invalidation[] {
    // An UPDATE that comes without its old row has kept its key. Nothing else is known of that row.
    const known = before?.tuple ?? (isUpdate ? after : undefined);
    // Where only the key was sent, the other columns come as nulls, which are not their values.
    const old =
      before?.keyOnly === false ? known : known?.map((text, i) => (this.#columns[i]?.isKey ? text : undefined));
    // A large value that the UPDATE left alone is that of the old row.
    const current = after?.map((text, i) => (text === undefined ? old?.[i] : text));
    return [old, current].flatMap((tuple) => (tuple ? this.#call(tuple) : []));
  }

  #call(tuple: Tuple): readonly Invalidation[] {
    let lacking: CoveyError | undefined;
    const row = this.#rowOf(tuple, (column) => {
      lacking ??= this.#lacks(column);
      throw lacking;
    });
    let result: ReturnType<FollowedTable['map']>;
    try {
      result = this.#table.map(row);
    } catch (cause) {
      throw lacking ?? this.#problem(`threw, so the whole cache was cleared: ${reasonOf(cause)}`, cause);
    }
    if (result instanceof Promise) {
      result.catch(() => undefined);
      throw this.#problem('returned a promise, so the whole cache was cleared. It must be synchronous.');
    }
    // The mapping may have caught the error, and gone on with a guess.
    if (lacking) throw lacking;
    return result === undefined ? [] : [result].flat();
  }

  /** A row that parses a column when it is read, and calls `onLacking` in place of giving undefined. */
  #rowOf(tuple: Tuple, onLacking: (column: string) => never): Record<string, unknown> {
    const isColumn = (name: string | symbol): boolean => this.#allNames.includes(name as string);
    const get = (target: object, name: string | symbol): unknown => {
      const index = this.#indexes.get(name as string) ?? -1;
      const text = tuple[index];
      if (text !== undefined) return text === null ? null : this.#parsers[index]?.(text);
      const isProbe = typeof name === 'symbol' || (!isColumn(name) && (name in target || PROBED.has(name)));
      return isProbe ? Reflect.get(target, name) : onLacking(name);
    };
    // `console.log` looks at a proxy's target, and would show an empty row.
    const carried = (): object =>
      Object.fromEntries(
        this.#columns.flatMap(({ name }, i) => (tuple[i] === undefined ? [] : [[name, get({}, name)]])),
      );
    return new Proxy<Record<string, unknown>>(
      { [inspect.custom]: carried },
      {
        get,
        has: (target, name) => isColumn(name) || name in target,
        ownKeys: () => this.#allNames,
        getOwnPropertyDescriptor: (target, name) =>
          isColumn(name) ? { enumerable: true, configurable: true, get: () => get(target, name) } : undefined,
      },
    );
  }

  #lacks(column: string): CoveyError {
    const identity = this.#columns.flatMap(({ name, isKey }) => (isKey ? [name] : [])).join(', ');
    const advice = this.#indexes.has(column)
      ? `Read only the replica identity (${identity}), or run: ALTER TABLE ${this.#relationName} REPLICA IDENTITY FULL;`
      : this.#allNames.includes(column)
        ? 'It is generated: read the columns that it is made from.'
        : `The table has only ${this.#allNames.join(', ')}.`;
    return this.#problem(
      `read the column ${show(column)}, which the stream did not carry, so the whole cache was cleared. ${advice}`,
    );
  }

  #problem(what: string, cause?: unknown): CoveyError {
    return new CoveyError('INVALID_ARGUMENT', `the mapping of ${this.#table.quoted} ${what}`, { cause });
  }
}
