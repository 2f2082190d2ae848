/** A membership engine in a simulation. It can be cut off like a node, under the id "engine", and can lose its record. */
export class SimulatedEngine {
  record = undefined;
  /** How many swaps have changed the record. */
  writes = 0;
  /** Says which requests are lost, besides those of nodes that are cut off. `known` is the last record that the node saw. */
  ignores = (_request) => false;

  /** A request, and then its answer, each take `leastMs` and up to `latencyMs` more. */
  constructor(simulation, latencyMs = 2, leastMs = 0) {
    this.leastMs = leastMs;
    this.simulation = simulation;
    this.latencyMs = latencyMs;
  }

  connect(host, outlivesMembers = false) {
    const { simulation, latencyMs, leastMs } = this;
    const delay = () => leastMs + latencyMs * simulation.random() + simulation.network.jitterMs * simulation.random();
    let known;
    const request = (type, apply) =>
      new Promise((resolve) =>
        simulation.schedule(delay(), () => {
          if (simulation.isCut(host.id, 'engine') || this.ignores({ id: host.id, type, known })) return;
          apply();
          const { record } = this;
          if (simulation.isCut('engine', host.id)) return;
          void host.sleep(delay()).then(() => {
            known = record ?? known;
            resolve(record);
          });
        }),
      );
    return {
      outlivesMembers,
      read: () => request('read', () => {}),
      swap: (_fleet, expected, next) =>
        request('swap', () => {
          if (this.record !== expected) return;
          this.record = next;
          this.writes++;
        }),
    };
  }
}
