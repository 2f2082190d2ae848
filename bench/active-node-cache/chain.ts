import {
  ActiveNodeCache,
  type ActiveNodeInput,
  type ActiveNodeOutput,
  createNameServer,
  type NameReply,
  type NameRequest,
  nameProtocol,
  type Tuning,
} from 'covey-cache';
import { Workbench } from 'covey-cache/testing';

/** With the client and the server at the ends, five nodes make a round trip of 12 hops. */
const NODES = ['n1', 'n2', 'n3', 'n4', 'n5'];
const [FIRST, LAST] = ['n1', 'n5'];
const LEASE_MS = 5000;
const MS_PER_OPERATION = 1;

export interface Traffic {
  /** Transfers of the request and its reply, those to and from the client and the server included. */
  hops: number;
  /** Invalidations and their acknowledgements. */
  invalidations: number;
  leases: number;
}

/** The paper's network, made of the shipped machine. */
export class Chain {
  readonly #server = createNameServer();
  readonly #bench: Workbench<ActiveNodeInput<NameRequest, NameReply>, ActiveNodeOutput<NameRequest, NameReply>>;

  constructor(tuning: Tuning, freshness: 'strict' | 'eventual') {
    const common = { protocol: nameProtocol, startedAt: -LEASE_MS, leaseMs: LEASE_MS, timeoutMs: 3 * LEASE_MS };
    const machines = NODES.map((id, place) => {
      const nextHop = (): string => NODES[place + 1] ?? id;
      return [id, new ActiveNodeCache({ ...common, id, nextHop, tuning, freshness, hasServer: id === LAST })];
    });
    this.#bench = new Workbench(Object.fromEntries(machines), { invariants: false });
  }

  /** Runs one request until the network is quiet. */
  send(request: NameRequest): { reply: NameReply; traffic: Traffic } {
    const bench = this.#bench.forget().advance(MS_PER_OPERATION);
    const traffic = { hops: 2, invalidations: 0, leases: 0 };
    let reply: NameReply | undefined;
    this.#deliverAll(traffic);
    bench.step(FIRST, { type: 'request', call: 1, server: LAST, request });
    this.#deliverAll(traffic);
    // The list grows while it is walked.
    for (const { output } of bench.outputs) {
      if (output.type === 'reject') throw output.error;
      if (output.type === 'resolve' && output.command === 'request') reply = output.value;
      if (output.type !== 'serve') continue;
      traffic.hops += 2;
      bench.step(LAST, { type: 'served', job: output.job, reply: this.#server(output.request) });
      this.#deliverAll(traffic);
    }
    if (!reply) throw new Error(`${request.type} ${request.name} was not answered.`);
    return { reply, traffic };
  }

  #deliverAll(traffic: Traffic): void {
    for (let [next] = this.#bench.inFlight; next; [next] = this.#bench.inFlight) {
      const { type } = next.message;
      if (type.startsWith('lease-')) traffic.leases++;
      else if (type.startsWith('invalidate')) traffic.invalidations++;
      else traffic.hops++;
      this.#bench.deliver();
    }
  }
}
