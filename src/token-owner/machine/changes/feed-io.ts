// What passes between the machine and the facade about a change feed. Only `createCache` can give a machine a feed, so
// none of this is among the bare machine's public inputs and outputs.

/** Each `reading` is one opening of the feed. */
export type FeedCommand =
  | { readonly type: 'sync'; readonly call: number }
  /** Answers `feed-barrier`: every change that was committed before it has been invalidated on every node. */
  | { readonly type: 'feed-passed'; readonly reading: number }
  | { readonly type: 'feed-failed'; readonly reading: number; readonly problem: string };

export interface FeedEffect {
  readonly type: 'feed';
  /** `open` includes the clear that every reading begins with. There is at most one `barrier` under way. */
  readonly action: 'open' | 'barrier' | 'close';
  readonly reading: number;
}

/** How one node stands with its change feed. */
export interface ChangeFeedHealth {
  /** Copies are served only while it is `current`. Otherwise reads go to the loader, uncached. */
  readonly state: 'starting' | 'current' | 'lagging';
  /** The age of the oldest commit that this node may not have seen. Up to a fifth of `maxLagMs` is usual. */
  readonly lagMs: number;
  /** Whether this node is the one that reads the feed. */
  readonly reading: boolean;
  /** Why this node's last try to read the feed failed, until a barrier passes again. */
  readonly problem: string | undefined;
}
