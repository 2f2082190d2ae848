/** What a change makes stale. With neither `keys` nor `tags` it is the whole namespace, or without one the whole cache. */
export interface Invalidation {
  /** Where `keys` are. A list of names is a nested namespace. */
  namespace?: string | readonly string[];
  keys?: readonly string[];
  /** As in `deleteByTag`, a tag covers entries in every namespace. */
  tags?: readonly string[];
}

/**
 * A source's own record of its changes, such as a database's log. One member of the fleet reads it at a time. A feed
 * keeps no position: each time that it is opened, the cache is cleared.
 */
export interface ChangeFeed {
  /** Names the way that changes map to keys. Nodes share entries, and a reader, only if their ids are equal. */
  readonly id: string;
  /** Resolves once every change is either visible to loaders already, or sure to reach `listener`. */
  open(listener: ChangeListener): Promise<ChangeStream>;
}

/** What the cache gives a feed that it opens. None of its methods throws. */
export interface ChangeListener {
  /** Aborts when the cache is done with the stream, for whatever reason. Close its connections then. */
  readonly signal: AbortSignal;
  /** Reports changes, which must already be visible to loaders. They may repeat, and come in any order. */
  invalidate(invalidations: readonly Invalidation[]): void;
  /** Says that changes may have been missed. The stream ends, and a member opens the feed again. */
  fail(error: unknown): void;
  /** Raises the cache's `error` event, and goes on. */
  warn(error: unknown): void;
}

/** A feed while it is open. */
export interface ChangeStream {
  /** Resolves once every change that was committed before this call has been reported. Calls do not overlap. */
  catchUp(): Promise<void>;
}
