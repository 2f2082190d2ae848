import { createCache } from 'covey-cache';
import { Simulation } from 'covey-cache/testing';
import { SimulatedEngine } from './simulated-engine.js';
import { keysOf } from './workbench-fleet.js';

export const LEASE_MS = 1000;

/** Real caches in virtual time, by id. `until` runs a call to its end. */
export async function simulatedFleet(ids, options = {}, { membership = false, ...simulationOptions } = {}) {
  const simulation = new Simulation(simulationOptions);
  const engine = membership ? new SimulatedEngine(simulation) : undefined;
  const fleet = {
    simulation,
    engine,
    hosts: {},
    until: (promise) => simulation.until(promise),
    run: (durationMs) => simulation.run(durationMs),
    sleep: (durationMs) => simulation.sleep(durationMs),
    keyOf: (owner, index = 0) => keysOf(owner, ids, index + 1)[index],
    start(id, own = {}) {
      const host = simulation.start(id);
      const peers = engine?.connect(host, true) ?? ids;
      fleet.hosts[id] = host;
      fleet[id] = host.adopt(createCache({ ...host.options, leaseMs: LEASE_MS, peers, ...options, ...own }));
      fleet[id].on('state', () => {});
      return fleet[id];
    },
    /** How long a call takes. */
    async time(promise) {
      const start = simulation.now;
      await simulation.until(promise);
      return simulation.now - start;
    },
  };
  for (const id of ids) fleet.start(id);
  await simulation.run(membership ? LEASE_MS / 2 : 20);
  simulation.forget();
  return fleet;
}

export const never = () => new Promise(() => {});

export function deferred() {
  const result = {};
  result.promise = new Promise((resolve, reject) => Object.assign(result, { resolve, reject }));
  return result;
}

/** Resolves to the error's code or message, so that a rejection can wait unobserved while time passes. */
export const failureOf = (promise) =>
  promise.then(
    () => 'no error',
    (error) => error.code ?? error.message,
  );
