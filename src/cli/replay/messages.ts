/** What the command tells one of its node processes. A node is given one request at a time. */
export type Order =
  | { type: 'listen'; secret: string }
  | { type: 'join'; peers: string[]; maxEntries: number }
  | { type: 'read'; key: string }
  | { type: 'invalidate'; key: string }
  /** The source's answer to a `load`. */
  | { type: 'loaded'; value: string };

/** Where a read found its value. */
export type Outcome = 'localHits' | 'peerHits' | 'loads';

export type Answer =
  | { type: 'listening'; id: string }
  | { type: 'done' }
  | { type: 'served'; value: string | undefined; outcome: Outcome; elapsedMs: number };

export type Report = Answer | { type: 'load'; key: string } | { type: 'failed'; reason: string };
