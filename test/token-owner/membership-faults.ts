const MAX_MEMBERS = 6;

/**
 * The faults of a fleet that has an engine: members that come and go under fresh ids, an engine that some or all cannot
 * use, and a record that is lost. Half the seeds give the fleet an `engineGraceMs`.
 */
export class MembershipFaults {
  #simulation;
  #engine;
  #leaseMs;
  #forgets;
  /** `{ fault, graceLeases }`: makes one fault frequent, for a safeguard that only that fault tests. */
  #focus;
  #fleet;
  #freshIds = 0;
  #forgotten = false;
  #comingBack = false;
  /** Each says which requests the engine ignores for now. */
  #outages = new Set();

  constructor(simulation, engine, { leaseMs, forgets, release, focus }) {
    this.#focus = focus;
    this.#simulation = simulation;
    this.#engine = engine;
    this.#leaseMs = leaseMs;
    this.graceMs = leaseMs * (focus?.graceLeases ?? this.#pick([0, 0, 2.5, 8]));
    this.durationMs = leaseMs * (this.graceMs > 0 ? 6 : 4);
    /** A node of the last release cannot join a fleet that uses the grace, nor learn of one whose record is lost. */
    this.barsRelease = release !== undefined && this.graceMs > 0;
    this.#forgets = forgets && !this.barsRelease;
    this.withRelease = release !== undefined;
    engine.ignores = (request) => [...this.#outages].some((ignores) => ignores(request));
  }

  /** `fleet` has the scenario's own lists of `members` and `ids`, which these faults change, its `nodes`, and `start`. */
  faultsOf(fleet) {
    this.#fleet = fleet;
    const faults = [this.#churn, this.#replaceAll, this.#outage, this.#strand, this.#exile, this.#flap, this.#crowd];
    if (this.#forgets) faults.push(this.#forget, this.#forget);
    // These two test their safeguards only in a calm world, so they come only with a focus.
    const named = [...faults, this.#rush, this.#comeBack];
    const focused = this.#focus && named.find(({ name }) => name === `#${this.#focus.fault}`);
    return (focused ? Array(12).fill(focused) : faults).map((fault) => fault.bind(this));
  }

  /** Whether the fleet is waiting out the grace of a lost record's members. */
  get waitsForMissing() {
    return JSON.parse(this.#engine.record ?? '{}').missing !== undefined;
  }

  /** Ends the outages, and does what the manual asks of whoever runs two releases side by side. */
  heal({ nodes, members, start }) {
    for (const outage of this.#outages) if (!outage.outlastsFaults) this.#outages.delete(outage);
    if (!this.withRelease) return;
    for (const node of [...nodes.values()]) if (node.old && this.barsRelease && node.running()) start(node.host.id);
    // Only today's release can remove a member that died without beating, so one node of it must run.
    const upgrade = () => {
      while (members.every((id) => nodes.get(id).old)) start(members[0]);
    };
    upgrade();
    this.#simulation.schedule(this.#leaseMs, upgrade);
  }

  /** Members are killed or closed, and replaced under fresh ids, until the faults end. */
  #churn() {
    if (!this.#fleet.faulty()) return;
    const [node] = this.#some(1);
    if (node) this.#replace(node, this.#random() < 0.4);
    if (this.#random() < 0.85) this.#simulation.schedule(this.#leaseMs * this.#random(), () => this.#churn());
  }

  /** Every member is killed at once, and its successor starts. */
  #replaceAll() {
    const sameIds = this.#random() < 0.3;
    for (const node of this.#some(MAX_MEMBERS)) {
      if (sameIds) this.#fleet.start(node.host.id);
      else this.#replace(node, false);
    }
  }

  /** The engine is lost to all or to some, or takes no writes, as when its quota is full. */
  #outage() {
    const ids = this.#random() < 0.5 ? undefined : this.#some(this.#pick([1, 2])).map(({ host }) => host.id);
    const readable = this.#random() < 0.3;
    this.#ignore(({ id, type }) => (ids?.includes(id) ?? true) && !(readable && type === 'read'));
  }

  /** All the members lose the engine, and newcomers start that have it. */
  #strand() {
    const stranded = [...this.#fleet.members];
    const lengthMs = this.#ignore(({ id }) => stranded.includes(id));
    const apart = this.#random() < 0.7;
    for (const id of this.#add(this.#pick([1, 1, 2]))) {
      for (const other of apart ? stranded : []) this.#cut(id, other, lengthMs);
    }
  }

  /** One member cannot write to the engine, and perhaps not read it, and for a while seems dead to the others. */
  #exile() {
    const [node] = this.#some(1);
    if (!node) return;
    const { id } = node.host;
    const readable = this.#random() < 0.4;
    const lengthMs = this.#ignore((request) => request.id === id && !(readable && request.type === 'read'));
    const silentMs = this.#pick([0.6 * this.#leaseMs, lengthMs]);
    for (const other of this.#fleet.members) if (other !== id) this.#cut(id, other, silentMs);
  }

  /** One member has the engine but no peers, so it is marked and clears its mark, while the others see only some of that. */
  #flap() {
    const [alone, ...others] = this.#some(MAX_MEMBERS).map(({ host }) => host.id);
    for (const other of others) {
      this.#cut(alone, other, 5 * this.#leaseMs);
      const blind = () => this.#fleet.faulty() && this.#cut(other, 'engine', 1.5 * this.#leaseMs * this.#random());
      this.#simulation.schedule(this.#leaseMs * this.#random(), blind);
    }
  }

  /** Newcomers join in quick succession while some member cannot see it, and one of them may leave or die at once. */
  #crowd() {
    for (const { host } of this.#some(this.#pick([0, 1]))) this.#cut(host.id, 'engine', this.#leaseMs * this.#random());
    const [id] = this.#add(this.#pick([1, 2]));
    const node = this.#fleet.nodes.get(id);
    this.#simulation.schedule(0.5 * this.#leaseMs * this.#random(), () => {
      if (node?.running() && this.#fleet.faulty() && this.#random() < 0.6) this.#retire(node, this.#random() < 0.7);
    });
  }

  /** Members join and close so fast, and others stall so often, that copies are still on their way when the next view comes. */
  #rush(changes = 8) {
    if (changes === 0 || !this.#fleet.faulty()) return;
    const [leaver, laggard] = this.#some(2);
    const stallMs = this.#leaseMs * this.#pick([0.05, 0.2, 1.5]) * this.#random();
    const stall = this.#pick(['none', 'none', 'pause', 'engine']);
    if (laggard && stall === 'pause') this.#simulation.pause(laggard.host.id, stallMs);
    if (laggard && stall === 'engine') this.#cut(laggard.host.id, 'engine', stallMs);
    if (this.#fleet.members.length < this.#pick([3, 4, 5])) this.#add(1);
    else if (leaver) this.#retire(leaver, true);
    this.#simulation.schedule(0.3 * this.#leaseMs * this.#random() ** 3, () => this.#rush(changes - 1));
  }

  /** One member is expelled and joins again at once, while another sees neither. */
  #comeBack() {
    const [exile, holder] = this.#some(2).map(({ host }) => host.id);
    if (!holder || this.#comingBack) return;
    this.#comingBack = true;
    const entry = () => JSON.parse(this.#engine.record ?? '{}').members?.find(({ id }) => id === exile);
    const heal = this.#simulation.cut(exile, 'engine');
    const blind = () => this.#fleet.faulty() && this.#cut(holder, 'engine', this.#leaseMs);
    this.#when(
      () => entry()?.mark,
      () => this.#simulation.schedule(0.9 * this.#leaseMs, blind),
    );
    this.#when(() => !entry(), heal);
  }

  /** Runs `action` soon after `condition` first holds, unless the faults end before. */
  #when(condition, action) {
    if (!this.#fleet.faulty()) return;
    if (condition()) action();
    else this.#simulation.schedule(this.#leaseMs / 50, () => this.#when(condition, action));
  }

  #forget() {
    if (this.#forgotten) return;
    this.#forgotten = this.graceMs > 0;
    const [informed] = this.graceMs > 0 && this.#random() < 0.7 ? this.#some(1) : [];
    if (!informed) {
      this.#loseRecord();
      return;
    }
    // One node waits to join, so that the members do not need its word. Then they lose the engine, and it its record.
    const { id } = informed.host;
    const cannotJoin = (request) => request.id === id && request.type === 'swap';
    this.#outages.add(cannotJoin);
    this.#fleet.start(id);
    this.#simulation.schedule(2 * this.#leaseMs, () => {
      this.#outages.delete(cannotJoin);
      if (!this.#fleet.faulty()) return;
      this.#loseRecord();
      const others = this.#fleet.members.filter((other) => other !== id);
      const lengthMs = this.#ignore((request) => others.includes(request.id));
      for (const other of others) this.#cut(id, other, lengthMs);
    });
  }

  /**
   * The grace assumes that a lost record is begun again by a node that knew it. To any other node the loss looks like the
   * fleet's first start, so such a node cannot write until the grace is over.
   */
  #loseRecord() {
    const engine = this.#engine;
    const lost = engine.record;
    engine.record = undefined;
    if (this.graceMs === 0) return;
    const outage = ({ type, known }) => type === 'swap' && engine.record === undefined && known !== lost;
    this.#outages.add(Object.assign(outage, { outlastsFaults: true }));
    this.#simulation.schedule(this.graceMs, () => this.#outages.delete(outage));
  }

  #replace(node, gracefully) {
    if (gracefully) this.#add(1, true);
    this.#retire(node, gracefully, true);
    if (!gracefully) this.#add(1, true);
  }

  #add(count, replacing = false) {
    const { members, ids, start } = this.#fleet;
    const length = replacing ? count : Math.min(count, MAX_MEMBERS - members.length);
    return Array.from({ length }, () => {
      const id = `n${this.#freshIds++}`;
      members.push(id);
      ids.push(id);
      start(id);
      return id;
    });
  }

  #retire(node, gracefully, replaced = false) {
    const { members, ids, nodes, pending } = this.#fleet;
    const { id } = node.host;
    if (members.length <= 2 && !replaced) return;
    for (const list of [members, ids]) list.splice(list.indexOf(id), 1);
    nodes.delete(id);
    node.closing = true;
    if (!gracefully) {
      this.#simulation.crash(id);
      return;
    }
    const record = { node, name: 'close' };
    pending.add(record);
    void node.host.sleep(0).then(async () => {
      await node.cache.close();
      pending.delete(record);
    });
  }

  /** Returns for how long. */
  #ignore(ignores) {
    const lengthMs = this.#leaseMs * this.#pick([1, 3, 6]) * (0.5 + this.#random() / 2);
    this.#outages.add(ignores);
    this.#simulation.schedule(lengthMs, () => this.#outages.delete(ignores));
    return lengthMs;
  }

  #cut(a, b, lengthMs) {
    this.#simulation.schedule(lengthMs, this.#simulation.cut(a, b));
  }

  /** Up to that many running members, at random. */
  #some(count) {
    const { members, nodes } = this.#fleet;
    const running = members.map((id) => nodes.get(id)).filter((node) => node.running());
    const length = Math.min(count, running.length);
    return Array.from({ length }, () => running.splice(Math.floor(this.#random() * running.length), 1)[0]);
  }

  #random() {
    return this.#simulation.random();
  }

  #pick(items) {
    return items[Math.floor(this.#random() * items.length)];
  }
}
