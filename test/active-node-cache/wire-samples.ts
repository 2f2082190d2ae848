const body = Uint8Array.of(6, 2, 104, 105);

/** One of each message. Their bytes are recorded in fixtures/messages-1.json, in this order. */
export const samples = [
  { type: 'request', id: 1, server: 's', hops: 2, body, wanted: true, key: '/a' },
  { type: 'request', id: 2, server: 's', hops: 1, body, wanted: false },
  { type: 'reply', id: 1, body, terms: { spread: 3, lifetimeMs: Infinity, ageMs: -1.5, stamp: 9, strict: true } },
  { type: 'reply', id: 2, body },
  { type: 'failure', id: 3, code: 'TIMEOUT', reason: 'slow' },
  { type: 'invalidate', server: 's', keys: ['/a', '/b'], id: 4 },
  { type: 'invalidated', id: 4 },
];
