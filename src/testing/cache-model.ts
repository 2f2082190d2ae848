import { invalid } from '../core/arguments.js';
import type { Model } from './linearizable.js';
import { structureOf } from './structure.js';

/**
 * A call on one key. The output of a `get` is its result; other outputs are ignored. Of an `update`, record what
 * `change` was given as `from` and what it returned as `to`.
 */
export type CacheInput<V = unknown> =
  { op: 'get' } | { op: 'set'; value: V } | { op: 'delete' } | { op: 'update'; from: V | undefined; to: V };

/**
 * The cache's promise for one key, for `checkLinearizable`: a read may always find nothing, but what it does find is
 * the latest value. The key starts without one; for another start, use `{ ...cacheModel, initial }`.
 */
export const cacheModel: Model<unknown, CacheInput, unknown> = {
  initial: undefined,
  step(latest, { input, output }) {
    switch (input.op) {
      case 'get':
        return mayFind(output, latest) ? [latest] : [];
      case 'set':
        return [input.value];
      case 'delete':
        return [undefined];
      case 'update':
        return mayFind(input.from, latest) ? [input.to] : [];
      default:
        throw invalid('input.op', 'one of "get", "set", "delete", "update"', Reflect.get(input, 'op'));
    }
  },
};

function mayFind(found: unknown, latest: unknown): boolean {
  return found === undefined || found === latest || structureOf(found) === structureOf(latest);
}
