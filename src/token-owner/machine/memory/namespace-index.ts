import { detached } from '../../../core/encoding/strings.js';
import { KeyTable } from './key-table.js';

interface Table {
  readonly prefix: string;
  readonly slots: KeyTable;
  size: number;
}

/**
 * Finds a namespace's entries by the keys that its user gives. Joining prefix and key on every hit would cost more than
 * the rest of the hit, because the new string must be flattened and hashed. An entry is listed here from its first hit.
 */
export class NamespaceIndex {
  readonly #tables = new Map<string, Table>();
  readonly #bySlot: (Table | undefined)[] = [];
  /** Most hits in a row are in one namespace. */
  #latest: Table | undefined;

  find(prefix: string, key: string): number | undefined {
    if (this.#latest?.prefix !== prefix) this.#latest = this.#tables.get(prefix);
    return this.#latest?.slots.get(key);
  }

  add(prefix: string, key: string, slot: number): void {
    if (this.#bySlot[slot]) return;
    const table = this.#tables.get(prefix) ?? { prefix, slots: new KeyTable(), size: 0 };
    this.#tables.set(prefix, table);
    table.slots.set(detached(key), slot);
    table.size++;
    this.#bySlot[slot] = table;
  }

  remove(fullKey: string, slot: number): void {
    const table = slot < this.#bySlot.length ? this.#bySlot[slot] : undefined;
    if (!table) return;
    this.#bySlot[slot] = undefined;
    table.slots.vacate(fullKey.slice(table.prefix.length));
    if (--table.size > 0) return;
    this.#tables.delete(table.prefix);
    this.#latest = undefined;
  }
}
