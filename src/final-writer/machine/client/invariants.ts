import type { InvariantCheck } from '../../../core/assert.js';
import { compareVersions } from '../../version.js';
import type { LocalCopies } from './local-copies.js';

/** The rules that keep a client from losing a file or reading backwards. Each part checks its own tables itself. */
export function checkCopies(check: InvariantCheck, copies: LocalCopies): void {
  const keys = new Set<string>();
  let bytes = 0;
  for (const copy of copies.all) {
    const { key, path, version, role, draft } = copy;
    check.that(!keys.has(key), 'no two copies have the same key in the store', path);
    check.that(copies.cached.has(copy) === (role === 'reader'), "only a reader's copy may be evicted", path);
    check.that(
      draft || copy.supersededBy !== undefined || compareVersions(version, copies.known(path)) <= 0,
      'no published copy is newer than the newest known version',
      path,
    );
    check.that(!draft || role !== 'reader', 'an unpublished copy is never evicted', path);
    check.that(!copy.supersededBy || role !== 'reader', 'a write that lost is never evicted', path);
    keys.add(key);
    bytes += version.size ?? 0;
  }
  for (const copy of copies.cached) check.that(copies.all.has(copy), 'an evictable copy is in the store', copy.path);
  check.that(bytes === copies.bytes, 'the byte count is the size of all copies');
}
