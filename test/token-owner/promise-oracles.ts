/** Judges how long calls wait. Time in which a caller's own process is paused is nobody's fault. */
export class WaitOracle {
  #simulation;
  #settings;
  #hosts = new WeakMap();
  #pausedMs = new Map();
  /** By node and key: the latest time at which a reader had a reason to wait. The empty key stands for all. */
  #excuses = new Map();

  constructor(simulation, settings) {
    this.#simulation = simulation;
    this.#settings = settings;
    const pause = simulation.pause.bind(simulation);
    simulation.pause = (id, durationMs) => {
      this.#pausedMs.set(id, this.#pausesOf(id) + durationMs);
      this.#excuse(id, '', simulation.now + durationMs);
      pause(id, durationMs);
    };
  }

  /** A reader may wait while a load is known to be running: on its own node, or by a notice from another. */
  onMessage({ to, message }) {
    if (message.stillLoading || (message.type === 'delayed' && message.loading))
      this.#excuse(to, message.key.slice(-2), this.#simulation.now);
  }

  async duringLoad(host, key, load) {
    // With a limit on loads, a load of any key may be what a reader's own is queued behind.
    const subject = this.#settings.maxConcurrentLoads ? '' : key;
    const running = this.#runningOn(host);
    running.push(subject);
    try {
      return await load();
    } finally {
      running.splice(running.indexOf(subject), 1);
      this.#excuse(host.id, subject, this.#simulation.now);
    }
  }

  /** Fails if the read goes for more than `readWaitMs` with neither an answer nor a load to wait for. */
  read(host, keys, call) {
    const { readWaitMs } = this.#settings;
    let done = readWaitMs === Infinity;
    const limitMs = 1.1 * readWaitMs;
    const subjects = ['', ...keys];
    const look = () => {
      if (done) return;
      const excusedAt = Math.max(...subjects.map((each) => this.#excuses.get(`${host.id} ${each}`) ?? -Infinity));
      const loading = this.#runningOn(host).some((each) => subjects.includes(each));
      if (loading || this.#simulation.now < excusedAt + limitMs) void host.sleep(limitMs).then(look);
      else this.#simulation.fail(new Error(`a read of ${keys} on ${host.id} waited longer than promised`));
    };
    if (!done) void host.sleep(limitMs).then(look);
    return call.finally(() => {
      done = true;
    });
  }

  /** For a write that no code of the application's can hold up. */
  write(host, call) {
    const { timeoutMs, leaseMs } = this.#settings;
    const [from, pausedBefore] = [this.#simulation.now, this.#pausesOf(host.id)];
    return call.finally(() => {
      const waitedMs = this.#simulation.now - from - (this.#pausesOf(host.id) - pausedBefore);
      if (waitedMs > 1.01 * (timeoutMs + leaseMs))
        this.#simulation.fail(new Error(`a write on ${host.id} waited longer than promised: ${waitedMs} ms`));
    });
  }

  #excuse(id, subject, until) {
    const key = `${id} ${subject}`;
    this.#excuses.set(key, Math.max(until, this.#excuses.get(key) ?? until));
  }

  #pausesOf(id) {
    return this.#pausedMs.get(id) ?? 0;
  }

  #runningOn(host) {
    if (!this.#hosts.has(host)) this.#hosts.set(host, []);
    return this.#hosts.get(host);
  }
}

/** Judges `watch`: each write that succeeds is followed by a notice to whoever was watching its key when it began. */
export class WatchOracle {
  #watchers = [];
  #time = 0;

  async watch(node, space, key) {
    const watcher = { node, key, noticedAt: -1, owedSince: -1 };
    await space.watch(key, () => {
      watcher.noticedAt = this.#time++;
    });
    this.#watchers.push(watcher);
  }

  /** Returns the function to call if the write succeeds. */
  beginWrite(key) {
    const start = this.#time++;
    const watchers = this.#watchers.filter((watcher) => watcher.key === key);
    return () => {
      for (const watcher of watchers) watcher.owedSince = Math.max(watcher.owedSince, start);
    };
  }

  /** A watcher that is still running, and has yet to hear of a write. */
  get uninformed() {
    return this.#watchers.find(({ node, noticedAt, owedSince }) => node.running() && noticedAt < owedSince);
  }
}
