/** The database behind the caches, and so the judge of what is stale. It remembers only keys that were written. */
export class Source {
  readonly #versions = new Map<string, { current: number; completed: number }>();

  /** A value names its key too, so that another key's value cannot pass for it. */
  read(key: string): string {
    return `${this.#versions.get(key)?.current ?? 0} ${key}`;
  }

  /** Changes a key. Call the result once the cache has been invalidated: until then, reads may find either version. */
  write(key: string): () => void {
    const versions = this.#versions.get(key) ?? { current: 0, completed: 0 };
    this.#versions.set(key, versions);
    const written = ++versions.current;
    return () => {
      versions.completed = Math.max(versions.completed, written);
    };
  }

  /** Gives the test of freshness for a read that starts now. */
  beginRead(key: string): (value: string | undefined) => boolean {
    const oldest = this.#versions.get(key)?.completed ?? 0;
    return (value = '') => {
      const version = Number.parseInt(value, 10);
      return version >= oldest && value === `${version} ${key}`;
    };
  }
}
