import { MAX_GATHERED_TAGS } from '../../limits.js';
import type { CacheItem } from '../inputs.js';
import { mergeTags } from '../memory/tag-index.js';
import type { Load, Reader } from './key-state.js';
import type { RecentPurges } from './recent-purges.js';

/** What follows from the tags that a load learned of after it began. */
export interface LateTags<Job> {
  /** Those of the new entry. */
  readonly tags: readonly string[] | undefined;
  /** Whether a purge of one of the value's own tags came during the load. */
  readonly purged: boolean;
  readonly mayKeep: boolean;
  /** The readers that may not have the result, in their order. */
  readonly turnedAway: readonly Reader<Job>[];
}

/** False for nearly every load: one reader has it to itself, and its value tells no further tag. */
export function mayHaveLateTags<V, Job>(load: Load<V, Job>, item: CacheItem<V> | undefined): boolean {
  const { founders, readers, tags } = load;
  if (founders || readers.length > 1 || (readers[0] && readers[0].tags !== tags)) return true;
  return item !== undefined && item.tags !== tags;
}

/**
 * The race: a load reads the source; the source changes; a purge passes the load by, because its tag is not yet known to be
 * the load's; and the purge resolves. Neither the cache nor a reader that has joined the load since may then have the result.
 */
export function judgeLateTags<V, Job>(
  load: Load<V, Job>,
  item: CacheItem<V> | undefined,
  purges: RecentPurges,
): LateTags<Job> {
  const purged = purges.covers(load.id, item?.tags, load.tags);
  const turnedAway: Reader<Job>[] = [];
  let tags = mergeTags(load.tags, item?.tags);
  const hasRoom = (): boolean => (tags?.length ?? 0) <= MAX_GATHERED_TAGS;
  for (const reader of load.readers) {
    if (purged || purges.covers(load.id, reader.tags, load.tags)) {
      if (load.founders && !load.founders.has(reader.call)) turnedAway.push(reader);
    } else if (hasRoom()) tags = mergeTags(tags, reader.tags);
  }
  return { tags, purged, mayKeep: !purged && hasRoom(), turnedAway };
}
