import { ActiveNodeCache, createNameServer, nameProtocol } from 'covey-cache';
import { Workbench } from 'covey-cache/testing';

export const LEASE_MS = 1000;
export const TIMEOUT_MS = 3 * LEASE_MS;

/** Bare machines with a name server at the node "s". `parents` gives each other node's next hop, and may be changed. */
export class Tree {
  server = createNameServer();
  /** Requests that the server has been given and has not answered. */
  jobs = [];
  served = 0;
  machines = {};
  results = new Map();
  lines = [];
  #calls = 0;

  constructor(parents, options = {}, optionsByNode = {}) {
    this.parents = parents;
    for (const id of ['s', ...Object.keys(parents)]) {
      this.machines[id] = new ActiveNodeCache({
        id,
        protocol: nameProtocol,
        startedAt: -LEASE_MS,
        leaseMs: LEASE_MS,
        timeoutMs: TIMEOUT_MS,
        hasServer: id === 's',
        nextHop: () => parents[id],
        ...options,
        ...optionsByNode[id],
      });
    }
    this.bench = new Workbench(this.machines, { invariants: true });
  }

  /** Starts a call, and returns a function that gives its reply or error, once it has one. */
  start(node, input) {
    const call = ++this.#calls;
    this.bench.step(node, { call, ...input });
    return () => this.#collect().results.get(call);
  }

  request(node, request) {
    return this.start(node, { type: 'request', server: 's', request });
  }

  lookup(node, name, how) {
    const result = this.request(node, { type: 'LOOKUP', name });
    this.settle(how);
    return result;
  }

  add(node, name, how) {
    const result = this.request(node, { type: 'ADDNAME', name, resource: 'new' });
    this.settle(how);
    return result;
  }

  /** Delivers all that can be. With `serve: false` the server keeps its jobs waiting. */
  settle({ except = [], serve = true } = {}) {
    for (;;) {
      const next = this.bench.inFlight.find(({ from, to }) => !except.includes(from) && !except.includes(to));
      if (next) {
        if (!next.message.type.startsWith('lease-')) this.lines.push(describe(next));
        this.bench.deliver({ from: next.from, to: next.to });
      } else if (serve && this.#collect().jobs.length > 0) this.answer(this.jobs.shift());
      else return this.#collect();
    }
  }

  answer({ job, request }, reply = this.server(request)) {
    this.served++;
    this.lines.push(`server  ${request.type} ${reply.type}`);
    this.bench.step('s', { type: 'served', job, reply });
  }

  /** Lets time pass in steps short enough for leases to be renewed. */
  wait(durationMs, how) {
    for (let left = durationMs; left > 0; left -= 50) {
      this.bench.advance(Math.min(50, left));
      this.settle(how);
    }
  }

  holders() {
    return Object.keys(this.machines).filter((id) => this.machines[id].stats().entries > 0);
  }

  /** What was said since the last call. */
  transcript() {
    return this.lines.splice(0);
  }

  #collect() {
    for (const { output } of this.bench.outputs.splice(0)) {
      if (output.type === 'serve') this.jobs.push(output);
      else this.results.set(output.call, output.type === 'reject' ? output.error : (output.value ?? 'done'));
    }
    return this;
  }
}

function describe({ from, to, message }) {
  const detail = message.terms ? ` DC=${message.terms.spread}` : message.keys ? ` ${message.keys.join(' ')}` : '';
  return `${from} → ${to}  ${message.type}${detail}`;
}
