import { assertNever } from '../../core/assert.js';
import { CoveyError, show } from '../../core/errors.js';
import type { CallId } from '../../core/inputs.js';
import { earlier, type Machine } from '../../core/machine.js';
import type { NodeId } from '../../core/peer.js';
import { Step } from '../../core/step.js';
import type { ActiveNodeMessage, MessageNamed } from '../messages.js';
import { CheckedProtocol, encodeBody } from './checked-protocol.js';
import { Copies } from './copies.js';
import { Flights } from './flights.js';
import type { ActiveNodeInput } from './inputs.js';
import { checkInvariants } from './invariants.js';
import type { ActiveNodeOutput, ActiveNodeStep } from './outputs.js';
import type { KeyScope } from './path-protocol.js';
import { Relay } from './relay.js';
import { Responder, type Session } from './responder.js';
import { Routes } from './routes.js';
import { ServerGateway } from './server-gateway.js';
import { type ActiveNodeCacheSettings, checkSettings } from './settings.js';
import { type Tuner, tunerFor } from './tuning.js';

export interface ActiveNodeStats {
  /** Reads, its own and its neighbours', that this node answered from its cache. */
  readonly hits: number;
  /** Reads for which this node looked in its cache and found no usable copy. */
  readonly misses: number;
  /** `invalidate` messages sent to neighbours. One may name many keys. */
  readonly invalidationsSent: number;
  /** Replies in this node's cache. */
  readonly entries: number;
  /** An estimate of the memory that the entries take. */
  readonly bytes: number;
  /** Keys on which adaptive tuning keeps statistics. */
  readonly trackedKeys: number;
}

/**
 * One node on the paths between clients and servers, as a state machine.
 *
 * A request travels upstream, toward its server, and stops at the first node that has a copy of the reply. Copies spread
 * downstream from the server's node. A node that passes a copy on records who got it and grants that neighbour a lease.
 * Invalidations follow those records, and a node that they cannot reach stops serving when its lease ends.
 */
export class ActiveNodeCache<Request, Reply>
  implements Machine<ActiveNodeInput<Request, Reply>, ActiveNodeOutput<Request, Reply>>
{
  readonly kind = 'active-node';
  readonly #step: ActiveNodeStep<Request, Reply> = new Step();
  readonly #id: NodeId;
  readonly #protocol: CheckedProtocol<Request, Reply>;
  readonly #tuner: Tuner;
  readonly #copies: Copies;
  readonly #routes: Routes;
  readonly #flights = new Flights();
  readonly #responder: Responder<Request, Reply>;
  readonly #gateway: ServerGateway<Request, Reply> | undefined;
  readonly #relay: Relay<Request, Reply>;
  readonly #sessions = new Map<NodeId, Session>();

  constructor(
    options: Pick<ActiveNodeCacheSettings<Request, Reply>, 'id' | 'protocol'> &
      Partial<ActiveNodeCacheSettings<Request, Reply>>,
  ) {
    const settings = checkSettings(options);
    const { id, leaseMs, maxEntries, maxBytes } = settings;
    let lastId = 0;
    const nextId = (): number => ++lastId;
    const protocol = new CheckedProtocol(settings);
    const tuner = tunerFor(settings.tuning, maxEntries);
    const copies = new Copies({ maxEntries, maxBytes }, nextId);
    const routes = new Routes({ id, leaseMs, copies, nextId });
    const responder = new Responder(protocol);
    const parts = { settings, protocol, tuner, copies, routes };
    const gateway = settings.hasServer
      ? new ServerGateway<Request, Reply>({
          ...parts,
          finish: (step, flight, answer) => this.#relay.onAnswer(step, id, flight, answer),
        })
      : undefined;
    this.#relay = new Relay({ ...parts, flights: this.#flights, responder, gateway, nextId });
    this.#id = id;
    this.#protocol = protocol;
    this.#tuner = tuner;
    this.#copies = copies;
    this.#routes = routes;
    this.#responder = responder;
    this.#gateway = gateway;
  }

  get deadline(): number | undefined {
    const waits = earlier(this.#copies.recalls.deadline, this.#step.deadline);
    return earlier(waits, earlier(this.#routes.deadline, this.#flights.deadline));
  }

  stats(): ActiveNodeStats {
    return {
      hits: this.#relay.hits,
      misses: this.#relay.misses,
      invalidationsSent: this.#copies.recalls.invalidationsSent,
      entries: this.#copies.size,
      bytes: this.#copies.bytes,
      trackedKeys: this.#tuner.size,
    };
  }

  step(now: number, input: ActiveNodeInput<Request, Reply>): readonly ActiveNodeOutput<Request, Reply>[] {
    const step = this.#step;
    step.begin(now);
    this.#dispatch(step, input);
    this.#gateway?.noteStep(now);
    return step.out;
  }

  /** Throws if the state breaks a rule of the protocol. Returns how many conditions it checked. */
  checkInvariants(now: number): number {
    return checkInvariants(now, {
      id: this.#id,
      copies: this.#copies,
      routes: this.#routes,
      flights: this.#flights,
      responder: this.#responder,
      gateway: this.#gateway,
    });
  }

  #dispatch(step: ActiveNodeStep<Request, Reply>, input: ActiveNodeInput<Request, Reply>): void {
    switch (input.type) {
      case 'request':
        this.#onRequestCall(step, input.call, input.server, input.request);
        break;
      case 'invalidate':
        this.#onInvalidateCall(step, input.call, input.scope);
        break;
      case 'served':
      case 'serve-failed':
        this.#gateway?.onServed(input);
        break;
      case 'message':
        this.#onMessage(step, input.from, input.message);
        break;
      case 'peer-reset':
        this.#onReset(step, input.peer, input.closed === true);
        break;
      case 'tick':
        this.#onTick(step);
        break;
      case 'close':
        this.#routes.onClose(step);
        break;
      case 'cancel':
        // The request stays in flight: other readers may have joined it, and it ends at its deadline in any case.
        break;
      case 'peer-up':
        // A session is recorded when the first message that needs an answer arrives in it.
        break;
      default:
        assertNever(input, 'input of ActiveNodeCache');
    }
  }

  #onMessage(step: ActiveNodeStep<Request, Reply>, from: NodeId, message: ActiveNodeMessage): void {
    switch (message.type) {
      case 'request':
        this.#onRequest(step, from, message);
        break;
      case 'reply':
        this.#relay.onReply(step, from, message);
        break;
      case 'failure':
        this.#relay.onAnswer(step, from, message.id, { kind: 'failed', failure: message });
        break;
      case 'invalidate':
        this.#onInvalidate(step, from, message);
        break;
      case 'invalidated':
        this.#copies.recalls.onAcknowledged(from, message.id);
        break;
      case 'lease-request':
      case 'lease-grant':
      case 'lease-release':
        this.#routes.onLeaseMessage(step, from, message);
        break;
      default:
        assertNever(message, 'message of ActiveNodeCache');
    }
  }

  #onRequestCall(step: ActiveNodeStep<Request, Reply>, call: CallId, server: NodeId, request: Request): void {
    let key: string | undefined;
    let body: Uint8Array;
    try {
      key = this.#protocol.intent(call, request).key;
      body = encodeBody(request);
    } catch (error) {
      step.reject(call, error);
      return;
    }
    const requester = { call };
    this.#relay.onRequest(step, { requester, server, key, body, hops: 0, wanted: false, arrivedAt: step.now });
  }

  #onInvalidateCall(step: ActiveNodeStep<Request, Reply>, call: CallId, scope: KeyScope): void {
    if (this.#gateway) this.#gateway.invalidate(step, scope, () => step.resolve(call, 'invalidate', undefined));
    else {
      const reason = `the node ${show(this.#id)} has no server. Call invalidate at the node of the server that changed.`;
      step.reject(call, new CoveyError('INVALID_ARGUMENT', reason));
    }
  }

  #onRequest(step: ActiveNodeStep<Request, Reply>, from: NodeId, message: MessageNamed<'request'>): void {
    const { id, server, key, body, hops, wanted } = message;
    const requester = { session: this.#sessionWith(from), id };
    this.#relay.onRequest(step, { requester, server, key, body, hops, wanted, arrivedAt: step.now });
  }

  /**
   * The sender may no longer be this node's upstream neighbour. Its acknowledgement waits all the same: this node dropped
   * the sender's copies when the route changed, but nodes downstream may not have heard of that yet.
   */
  #onInvalidate(
    step: ActiveNodeStep<Request, Reply>,
    from: NodeId,
    { server, keys, id }: MessageNamed<'invalidate'>,
  ): void {
    const route = this.#routes.find(server);
    const outstanding = route ? this.#copies.invalidate(step, route, keys) : [];
    if (id === undefined) return;
    const session = this.#sessionWith(from);
    this.#copies.recalls.whenGone(outstanding, () => {
      if (session.open) step.send(from, { type: 'invalidated', id });
    });
  }

  #onReset(step: ActiveNodeStep<Request, Reply>, peer: NodeId, closed: boolean): void {
    this.#sessionWith(peer).open = false;
    this.#sessions.delete(peer);
    this.#routes.onReset(step, peer);
    this.#relay.onReset(step, peer, closed);
  }

  /** Requests time out first, so that an update whose caller is told TIMEOUT in this tick does not reach the server. */
  #onTick(step: ActiveNodeStep<Request, Reply>): void {
    this.#relay.onTick(step);
    this.#copies.recalls.onTick(step.now);
    step.runDue();
    this.#routes.onTick(step);
  }

  #sessionWith(peer: NodeId): Session {
    const session = this.#sessions.get(peer) ?? { peer, open: true };
    this.#sessions.set(peer, session);
    return session;
  }
}
