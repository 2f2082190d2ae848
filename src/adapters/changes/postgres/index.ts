import { createHash } from 'node:crypto';
import type { ChangeFeed } from '../../../core/change-feed.js';
import { checkFeedOptions, type PostgresChangesOptions } from './options.js';
import { openStream } from './stream.js';

/**
 * Follows tables through logical replication, so that a change invalidates its entries whoever made it. Only the member
 * that reads the feed connects.
 */
export function postgresChanges(options: PostgresChangesOptions): ChangeFeed {
  const settings = checkFeedOptions(options);
  // Two deployments map rows alike if their tables and the text of their mappings are the same.
  const mappings = JSON.stringify(settings.tables.map(({ quoted, map }) => [quoted, `${map}`]));
  return {
    id: createHash('sha256').update(mappings).digest('base64url').slice(0, 12),
    open: (listener) => openStream(settings, listener),
  };
}
