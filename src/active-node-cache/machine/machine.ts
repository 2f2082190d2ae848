import type { NodeId } from '../../core/adapters.js';
import { CoveyError, show } from '../../core/errors.js';
import type { CallId } from '../../core/inputs.js';
import { earlier, type Machine } from '../../core/machine.js';
import { isLeaseMessage } from '../../link/leases.js';
import { DEFAULT_MAX_BYTES, DEFAULT_MAX_ENTRIES } from '../limits.js';
import type { ActiveNodeMessage, MessageNamed } from '../messages.js';
import { CheckedProtocol, encodeBody } from './checked-protocol.js';
import { Copies } from './copies.js';
import type { ActiveNodeInput, ActiveNodeOutput, Turn } from './inputs.js';
import type { KeyScope, PathProtocol } from './path-protocol.js';
import { Relay } from './relay.js';
import { Responder, type Session } from './responder.js';
import { Routes } from './routes.js';
import { ServerGateway } from './server-gateway.js';
import { type Tuner, type Tuning, tunerFor } from './tuning.js';

/** The options of `createActiveNode` that concern the protocol, with the same defaults. They are not checked here. */
export interface ActiveNodeCacheSettings<Request, Reply> {
  readonly id: NodeId;
  readonly protocol: PathProtocol<Request, Reply>;
  /** The time at which this run of the node began. */
  readonly startedAt: number;
  readonly leaseMs: number;
  readonly timeoutMs: number;
  /** Whether something answers this machine's `serve` outputs. */
  readonly hasServer?: boolean;
  readonly nextHop?: (server: NodeId) => NodeId;
  readonly tuning?: Tuning;
  readonly freshness?: 'strict' | 'eventual';
  readonly doubtMs?: number;
  readonly maxEntries?: number;
  readonly maxBytes?: number;
}

export interface ActiveNodeStats {
  /** Reads, its own and its neighbours', that this node answered from its cache. */
  readonly hits: number;
  /** Reads that it looked for in its cache and had to wait for. */
  readonly misses: number;
  readonly invalidationsSent: number;
  readonly entries: number;
  /** An estimate of the memory that the entries take. */
  readonly bytes: number;
  /** Keys on which adaptive tuning keeps statistics. */
  readonly trackedKeys: number;
}

/**
 * One node on the paths between clients and servers, as a state machine.
 *
 * Requests climb toward their server and stop at the first node with a copy. Copies spread down from the server's
 * node, each recorded by the node above it and covered by a lease from it, and invalidations follow those records.
 */
export class ActiveNodeCache<Request, Reply>
  implements Machine<ActiveNodeInput<Request, Reply>, ActiveNodeOutput<Request>>
{
  readonly #id: NodeId;
  readonly #protocol: CheckedProtocol<Request, Reply>;
  readonly #tuner: Tuner;
  readonly #copies: Copies;
  readonly #routes: Routes;
  readonly #gateway: ServerGateway<Request, Reply> | undefined;
  readonly #relay: Relay<Request, Reply>;
  readonly #sessions = new Map<NodeId, Session>();

  constructor(options: ActiveNodeCacheSettings<Request, Reply>) {
    const { id, leaseMs, timeoutMs, nextHop = (server) => server } = options;
    const { maxEntries = DEFAULT_MAX_ENTRIES, maxBytes = DEFAULT_MAX_BYTES } = options;
    let ids = 0;
    const nextId = (): number => ++ids;
    const protocol = new CheckedProtocol(options.protocol);
    const tuner = tunerFor(options.tuning ?? 'adaptive', maxEntries);
    const copies = new Copies({ maxEntries, maxBytes }, nextId);
    const routes = new Routes({ id, leaseMs, copies, nextId });
    const gateway = options.hasServer
      ? new ServerGateway({
          id,
          strict: options.freshness !== 'eventual',
          spread: tuner.spread,
          doubtMs: options.doubtMs ?? timeoutMs,
          timeoutMs,
          graceEndsAt: options.startedAt + leaseMs,
          protocol,
          copies,
          routes,
          finish: (turn, job, result) => this.#relay.onResult(turn, id, job, result),
        })
      : undefined;
    const responder = new Responder(protocol);
    this.#relay = new Relay({ id, timeoutMs, copies, routes, tuner, responder, gateway, nextHop, nextId });
    this.#id = id;
    this.#protocol = protocol;
    this.#tuner = tuner;
    this.#copies = copies;
    this.#routes = routes;
    this.#gateway = gateway;
  }

  get deadline(): number | undefined {
    const waits = earlier(this.#copies.recalls.deadline, this.#gateway?.deadline);
    return earlier(waits, earlier(this.#routes.deadline, this.#relay.deadline));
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

  step(now: number, input: ActiveNodeInput<Request, Reply>): readonly ActiveNodeOutput<Request>[] {
    const out: ActiveNodeOutput<Request>[] = [];
    const turn = { now, out };
    if (input.type === 'request') this.#onCall(turn, input.call, input.server, input.request);
    else if (input.type === 'message') this.#onMessage(turn, input.from, input.message);
    else if (input.type === 'served') this.#gateway?.onServed(turn, input.job, input.reply);
    else if (input.type === 'serve-failed') this.#gateway?.onFailed(turn, input.job, input.error);
    else if (input.type === 'invalidate') this.#onInvalidateCall(turn, input.call, input.scope);
    else if (input.type === 'peer-reset') this.#onReset(turn, input.peer, input.closed === true);
    else if (input.type === 'tick') this.#onTick(turn);
    else if (input.type === 'close') this.#routes.onClose(turn);
    // A cancelled request flies on: others may have joined it, and its deadline bounds it.
    return out;
  }

  #onCall(turn: Turn<Request>, call: CallId, server: NodeId, request: Request): void {
    let key: string | undefined;
    let body: Uint8Array;
    try {
      key = this.#protocol.intent(request).key;
      body = encodeBody(request);
    } catch (error) {
      turn.out.push({ type: 'reject', call, error });
      return;
    }
    this.#relay.onRequest(turn, { asker: { call }, server, key, body, hops: 0, wanted: false, arrivedAt: turn.now });
  }

  #onInvalidateCall(turn: Turn<Request>, call: CallId, scope: KeyScope): void {
    if (this.#gateway) this.#gateway.invalidate(turn, scope, ({ out }) => out.push({ type: 'resolve', call }));
    else {
      const reason = `the node ${show(this.#id)} has no server. Call invalidate at the node of the server that changed.`;
      turn.out.push({ type: 'reject', call, error: new CoveyError('INVALID_ARGUMENT', reason) });
    }
  }

  #onMessage(turn: Turn<Request>, from: NodeId, message: ActiveNodeMessage): void {
    if (isLeaseMessage(message)) this.#routes.onLeaseMessage(turn, from, message);
    else if (message.type === 'request') this.#onRequest(turn, from, message);
    else if (message.type === 'reply') this.#relay.onReply(turn, from, message);
    else if (message.type === 'invalidate') this.#onInvalidate(turn, from, message);
    else if (message.type === 'invalidated') this.#copies.recalls.onAcknowledged(turn, from, message.id);
    else this.#relay.onResult(turn, from, message.id, { kind: 'failed', failure: message });
  }

  #onRequest(
    turn: Turn<Request>,
    from: NodeId,
    { id, server, key, body, hops, wanted }: MessageNamed<'request'>,
  ): void {
    const asker = { session: this.#sessionWith(from), id };
    this.#relay.onRequest(turn, { asker, server, key, body, hops, wanted, arrivedAt: turn.now });
  }

  /** A former upstream is answered with the same care: its copies may still be in use below. */
  #onInvalidate(turn: Turn, from: NodeId, { server, keys, id }: MessageNamed<'invalidate'>): void {
    const route = this.#routes.find(server);
    const outstanding = route ? this.#copies.invalidate(turn, route, keys) : [];
    if (id === undefined) return;
    const session = this.#sessionWith(from);
    this.#copies.recalls.whenGone(turn, outstanding, ({ out }) => {
      if (session.open) out.push({ type: 'send', to: from, message: { type: 'invalidated', id } });
    });
  }

  #onReset(turn: Turn<Request>, peer: NodeId, closed: boolean): void {
    this.#sessionWith(peer).open = false;
    this.#sessions.delete(peer);
    this.#routes.onReset(turn, peer);
    this.#relay.onReset(turn, peer, closed);
  }

  #onTick(turn: Turn<Request>): void {
    this.#relay.onTick(turn);
    this.#copies.recalls.onTick(turn);
    this.#gateway?.onTick(turn);
    this.#routes.onTick(turn);
  }

  #sessionWith(peer: NodeId): Session {
    const session = this.#sessions.get(peer) ?? { peer, open: true };
    this.#sessions.set(peer, session);
    return session;
  }
}
