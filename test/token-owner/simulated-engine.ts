/** A membership engine in a simulation. It can be cut off like a node, under the id "engine", and can lose its record. */
export class SimulatedEngine {
  record = undefined;

  constructor(simulation, latencyMs = 2) {
    this.simulation = simulation;
    this.latencyMs = latencyMs;
  }

  connect(host, outlivesMembers = false) {
    const { simulation, latencyMs } = this;
    const delay = () => latencyMs * simulation.random() + simulation.network.jitterMs * simulation.random();
    const request = (apply) =>
      new Promise((resolve) =>
        simulation.schedule(delay(), () => {
          if (simulation.isCut(host.id, 'engine')) return;
          apply();
          const { record } = this;
          if (!simulation.isCut('engine', host.id)) host.sleep(delay()).then(() => resolve(record));
        }),
      );
    return {
      outlivesMembers,
      read: () => request(() => {}),
      swap: (_fleet, expected, next) =>
        request(() => {
          if (this.record === expected) this.record = next;
        }),
    };
  }
}
