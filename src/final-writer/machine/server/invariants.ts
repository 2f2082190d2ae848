import type { InvariantCheck } from '../../../core/assert.js';
import type { ServerParts } from './parts.js';

/** The rules that tie the catalog to the clock and to the site's clients. Each part checks its own tables itself. */
export function checkEntries(check: InvariantCheck, { catalog, clock, roster }: ServerParts): void {
  for (const entry of catalog.entries()) {
    const { path, version, privilege, holders, readers } = entry;
    check.that(!version || clock.hasPassed(version.stamp), 'the next close is stamped above the newest version', path);
    check.that(
      !privilege || clock.hasPassed(privilege.stamp),
      "the privilege's next move is stamped above its last",
      path,
    );
    check.that(version !== undefined || holders.size === 0, 'only a file with a version has holders', path);
    for (const client of holders) check.that(readers.has(client), 'every holder will hear of the next version', path);
    for (const client of readers) {
      check.that(
        roster.entriesOf(client)?.has(entry) === true,
        'a reader is connected, and listed with the file',
        path,
      );
    }
  }
  for (const client of roster.clients) {
    for (const entry of roster.entriesOf(client) ?? []) {
      check.that(
        catalog.get(entry.path) === entry && entry.readers.has(client),
        'a client is listed only with files that it reads',
        entry.path,
      );
    }
  }
}
