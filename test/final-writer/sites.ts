import { createFileClient, createSiteServer, memoryStore } from 'covey-cache';
import { Simulation } from 'covey-cache/testing';

export const LEASE_MS = 1000;
export const bytes = (text) => new TextEncoder().encode(text);
export const text = (data) => data && new TextDecoder().decode(data);

/** Sites in a row, 50 ms apart. A server's id is a letter, and its clients' ids start with that letter. */
export class Sites {
  nodes = {};
  stores = {};
  events = [];
  /** Every message since the last `forget` that crossed the wide area, but for the pieces of transfers. */
  wide = [];

  constructor(clients, { server = {}, client = {}, network = {} } = {}) {
    this.options = { server, client };
    this.servers = [...new Set(clients.map((id) => id[0]))];
    this.links = this.servers.slice(1).map((id, index) => [this.servers[index], id, 50]);
    this.simulation = new Simulation({
      record: true,
      network: { latencyMs: (from, to) => (from[0] === to[0] ? 1 : 50), ...network },
      onMessage: ({ from, to, message: { type } }) => {
        if (from[0] === to[0] || /^transfer-(?!start)/.test(type)) return;
        this.wide.push(`${from} → ${to} ${type === 'transfer-start' ? 'content' : type}`);
      },
    });
    for (const id of [...this.servers, ...clients]) this.start(id);
  }

  static async ready(clients, options) {
    return new Sites(clients, options).settle(2 * LEASE_MS);
  }

  /** Starts or restarts a node. A client keeps its store. */
  start(id, options = {}) {
    const host = this.simulation.start(id);
    const common = { ...host.options, leaseMs: LEASE_MS };
    this.stores[id] ??= memoryStore();
    const node = this.servers.includes(id)
      ? createSiteServer({ ...common, links: this.links, ...this.options.server, ...options })
      : createFileClient({ ...common, server: id[0], store: this.stores[id], ...this.options.client, ...options });
    for (const name of ['superseded', 'damaged', 'stranded', 'clock-skew']) {
      node.on(name, (event) => this.events.push({ at: id, name, ...event }));
    }
    this.nodes[id] = host.adopt(node);
    return node;
  }

  /** Lets time pass, and forgets the messages so far. */
  async settle(durationMs = LEASE_MS) {
    await this.simulation.run(durationMs);
    this.simulation.forget();
    this.wide.length = 0;
    return this;
  }

  until(promise) {
    return this.simulation.until(promise, 60 * LEASE_MS);
  }

  async read(id, path = '/f') {
    return text(await this.until(this.nodes[id].readFile(path)));
  }

  async write(id, content, path = '/f') {
    return (await this.until(this.nodes[id].writeFile(path, bytes(content)))).outcome;
  }

  async edit(id, content, path = '/f') {
    const file = await this.until(this.nodes[id].open(path));
    file.write(bytes(content));
    return file;
  }

  /** Cuts one site off from all others. */
  isolate(site) {
    const ids = Object.keys(this.nodes);
    for (const a of ids) for (const b of ids) if (a[0] === site && b[0] !== site) this.simulation.cut(a, b);
  }

  eventsNamed(name) {
    return this.events.filter((event) => event.name === name);
  }

  transcript() {
    const filter = ({ message }) => !/^(lease-|transfer-(?!start))/.test(message.type);
    return this.simulation.transcript({ filter });
  }
}

/** Sites in which the first client has written "one" to /f. */
export async function withFile(clients, options) {
  const sites = await Sites.ready(clients, options);
  await sites.write(clients[0], 'one');
  return sites.settle();
}
