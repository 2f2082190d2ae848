import { createCache } from 'covey-cache';
import { Simulation } from 'covey-cache/testing';
import { SimulatedEngine } from './simulated-engine.js';

/** Starts a whole fleet at one instant. Throws unless every member caches within four leases, and then keeps its view. */
export async function startTogether({ count, leaseMs, roundTripMs, seed = 1, invariants }) {
  const simulation = new Simulation({ seed, invariants });
  const engine = new SimulatedEngine(simulation, roundTripMs / 2, roundTripMs / 4);
  let viewsAdopted = 0;
  const caches = Array.from({ length: count }, (_, n) => {
    const host = simulation.start(`member-${n}`);
    const cache = createCache({ ...host.options, leaseMs, peers: engine.connect(host) });
    return host.adopt(cache.on('state', () => {}).on('members', () => viewsAdopted++));
  });
  const isSettled = (cache) => {
    const { state, peers } = cache.stats();
    return state === 'caching' && peers.length === count - 1 && peers.every((peer) => peer.state === 'ready');
  };
  while (!caches.every(isSettled)) {
    if (simulation.now >= 4 * leaseMs) throw new Error(`seed ${seed}: ${count} members did not settle in four leases`);
    await simulation.run(leaseMs / 10);
  }
  await simulation.until(Promise.all(caches.map((cache, n) => cache.set(`key ${n}`, n))), 4 * leaseMs - simulation.now);
  const [settledMs, views, writes] = [Math.round(simulation.now), viewsAdopted, engine.writes];
  await simulation.run(4 * leaseMs);
  if (viewsAdopted > views) throw new Error(`seed ${seed}: the view of ${count} healthy members changed`);
  return { settledMs, viewsPerMember: Math.round(views / count), writes, laterWrites: engine.writes - writes };
}

/** The largest fleet that there may be, for `npm run soak -- large-fleet`. It takes minutes. */
export async function runSeed(seed) {
  console.log(await startTogether({ count: 256, leaseMs: 5000, roundTripMs: 20, seed, invariants: false }));
}
