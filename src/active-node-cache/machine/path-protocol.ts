/** One key, or a key and all below it: `{ subtree: '/a' }` covers "/a" and "/a/b", but not "/ab". */
export type KeyScope = string | { readonly subtree: string };

/** What became of an update. One that is `unknown` may yet take effect. */
export type UpdateOutcome = 'applied' | 'refused' | 'unknown';

/**
 * Tells active nodes what an application's messages mean. Requests and replies are plain data, and every method is a
 * pure function. A request that neither reads nor changes anything goes straight to the server.
 */
export interface PathProtocol<Request, Reply> {
  /** The key that a request reads, if a cache may answer it. All requests with one key may be given the same reply. */
  reads(request: Request): string | undefined;
  /** All that a request may change. Empty unless it is an update. */
  changes(request: Request): readonly KeyScope[];
  /** How long the reply to a read may be reused: `Infinity` for until it changes, 0 if it is for its caller alone. */
  lifetimeMs(reply: Reply, request: Request): number;
  /** Reads the reply to an update. Default: every reply means 'applied'. */
  outcome?(reply: Reply, request: Request): UpdateOutcome;
  /** Further keys whose change makes a reply wrong, such as the target of an alias. */
  dependsOn?(reply: Reply, request: Request): readonly string[];
  /** Fits a reusable reply to the caller who is about to get it, as by setting a message id or counting down a TTL. */
  adapt?(reply: Reply, request: Request, ageMs: number): Reply;
}
