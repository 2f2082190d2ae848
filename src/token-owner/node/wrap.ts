import type { Keyspace, WrapOptions } from '../api.js';

/** What `wrap` returns, once its arguments have been checked. */
export function wrapped<V, Args extends unknown[], Result extends V | undefined>(
  keyspace: Pick<Keyspace<V>, 'getOrSet'>,
  work: (...args: Args) => Result | Promise<Result>,
  { key, ...options }: WrapOptions<Args, Result>,
): (...args: Args) => Promise<Result> {
  const { tags } = options;
  return async function (this: unknown, ...args) {
    const entry = typeof tags === 'function' ? { ...options, tags: tags.apply(this, args) } : options;
    const load = (): Result | Promise<Result> => work.apply(this, args);
    return (await keyspace.getOrSet(key.apply(this, args), load, entry as object)) as Result;
  };
}
