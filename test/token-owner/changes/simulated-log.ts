/**
 * A source's log in a simulation, read by feeds that lag, stall, repeat changes, break, and fail to open. A feed stalls
 * while its node is cut off from the id "source".
 */
export class SimulatedLog {
  /** The rows that were changed, in the order of their commits. */
  #rows = [];
  #streams = new Set();
  #stalledUntil = 0;
  faulty = true;
  opened = 0;

  constructor(simulation, leaseMs) {
    this.simulation = simulation;
    this.leaseMs = leaseMs;
  }

  get readers() {
    return [...this.#streams].filter(({ host }) => host.alive).length;
  }

  append(row) {
    this.#rows.push(row);
    for (const { wake } of this.#streams) wake();
  }

  stall(durationMs) {
    this.#stalledUntil = this.simulation.now + durationMs;
  }

  /** Each open stream loses its connection. It may say so, or just fall silent for good. */
  break() {
    for (const stream of this.#streams) {
      stream.broken = true;
      if (this.simulation.random() < 0.7)
        stream.host.sleep(this.#delay()).then(() => stream.listener.fail(new Error('the feed broke')));
    }
  }

  /** `map` gives the invalidations for a row. */
  feed(host, id, map) {
    return { id, open: (listener) => this.#open(host, listener, map) };
  }

  #delay() {
    return this.leaseMs * (this.faulty ? 0.2 : 0.01) * this.simulation.random() ** 5;
  }

  async #open(host, listener, map) {
    const { simulation } = this;
    await host.sleep(this.#delay());
    if (this.faulty && simulation.random() < 0.1) throw new Error('the feed broke');
    listener.signal.throwIfAborted();
    this.opened++;
    let position = this.#rows.length;
    let marker;
    let pumping = false;
    const pump = async () => {
      if (pumping) return;
      pumping = true;
      while (!stream.broken && (marker || position < this.#rows.length)) {
        await host.sleep(this.#delay());
        if ((this.faulty && simulation.now < this.#stalledUntil) || simulation.isCut('source', host.id))
          await host.sleep(50);
        else if (!stream.broken) deliver();
      }
      pumping = false;
    };
    const deliver = () => {
      const from = simulation.random() < 0.1 ? Math.max(0, position - 3) : position;
      position = Math.min(this.#rows.length, position + 1 + Math.floor(4 * simulation.random()));
      listener.invalidate(this.#rows.slice(from, position).flatMap(map));
      if (!marker || position < marker.position) return;
      marker.resolve();
      marker = undefined;
    };
    const stream = { host, listener, broken: false, wake: () => void pump() };
    this.#streams.add(stream);
    listener.signal.addEventListener('abort', () => {
      stream.broken = true;
      this.#streams.delete(stream);
    });
    await host.sleep(this.#delay());
    return {
      catchUp: () =>
        new Promise((resolve) => {
          if (marker) simulation.fail(new Error('two calls of catchUp overlapped'));
          marker = { position: this.#rows.length, resolve };
          stream.wake();
        }),
    };
  }
}
