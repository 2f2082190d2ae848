// A process of a host fleet, for the tests that kill and stop one.
import { appendFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { createCache } from 'covey-cache';
import { hostFleet } from 'covey-cache/node';
import { serveParent } from '../../support/programs.js';

/** One clock for all the processes of a machine. */
const now = () => Number(process.hrtime.bigint() / 1000n);

let fleet;
let cache;

/** Logs each call before it is made, so that the log also holds the one that a kill cuts short. */
async function race(log) {
  const { peers, transport } = fleet;
  let seen;
  for (let count = 0; ; count++) {
    const input = Math.random() < 0.3 ? {} : { expected: seen, next: `${transport.id}:${count}` };
    appendFileSync(log, `${JSON.stringify({ start: now(), input })}\n`);
    seen = await (input.next ? peers.swap('raced', seen, input.next, {}) : peers.read('raced', {}));
    appendFileSync(log, `${JSON.stringify({ end: now(), output: seen })}\n`);
    if (count % 20 === 19) await delay(1);
  }
}

serveParent({
  async join(name, folder) {
    fleet = await hostFleet(name, { folder });
    return fleet.transport.id;
  },
  race: (log) => void race(log),
  open(leaseMs) {
    cache = createCache({ ...fleet, leaseMs });
  },
  set: (key, value) => cache.set(key, value),
  get: (key) => cache.get(key),
  getOrSet: (key, value) => cache.getOrSet(key, () => value),
  getCached: (key) => cache.getCached(key),
  readyPeers: () => cache.stats().peers.flatMap(({ id, state }) => (state === 'ready' ? [id] : [])),
});
