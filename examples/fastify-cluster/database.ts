// SQLite as WebAssembly, so that nothing needs compiling. It locks the file with a folder, <file>.lock, which a process
// that is killed in the middle of a query leaves behind. The SQL is the same under any other driver.
import sqlite from 'node-sqlite3-wasm';

export interface Product {
  name: string;
  stock: number;
}

export class ProductTable implements Disposable {
  readonly #database: sqlite.Database;

  constructor(file: string) {
    this.#database = new sqlite.Database(file);
    this.#database.exec(`
      PRAGMA busy_timeout = 5000;
      CREATE TABLE IF NOT EXISTS products (id TEXT PRIMARY KEY, name TEXT, stock INTEGER, fence INTEGER NOT NULL)`);
  }

  read(id: string): Product | undefined {
    const row = this.#database.get('SELECT name, stock FROM products WHERE id = ? AND name IS NOT NULL', [id]);
    return row ? { name: String(row.name), stock: Number(row.stock) } : undefined;
  }

  /** Refuses a write that a later one has overtaken. A deleted product keeps its row, since the fence must outlive it. */
  write(id: string, product: Product | undefined, fence: bigint): void {
    const { changes } = this.#database.run(
      `INSERT INTO products (id, name, stock, fence) VALUES (?, ?, ?, ?)
       ON CONFLICT (id) DO UPDATE SET name = excluded.name, stock = excluded.stock, fence = excluded.fence
       WHERE excluded.fence >= products.fence`,
      [id, product?.name ?? null, product?.stock ?? null, fence],
    );
    if (changes === 0) throw new Error(`a later write of ${JSON.stringify(id)} came first.`);
  }

  [Symbol.dispose](): void {
    this.#database.close();
  }
}
