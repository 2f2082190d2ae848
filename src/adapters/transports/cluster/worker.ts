import cluster, { type Worker } from 'node:cluster';
import { randomUUID } from 'node:crypto';
import type { Membership, NodeId } from '../../../core/adapters.js';
import { assertNever } from '../../../core/assert.js';
import { CoveyError } from '../../../core/errors.js';
import { systemClock } from '../../../runtime/system-clock.js';
import { atMost } from '../../../runtime/timeout.js';
import { askServer, ENGINE_TIMEOUT_MS } from '../../shared/deadline.js';
import { checkedMembership } from '../../shared/membership-calls.js';
import { BaseTransport, CLOSE_WITHIN_MS, type ClosableTransport } from '../base.js';
import { costOf, SendBudget } from '../send-budget.js';
import { idOf, type Message, tagged, untagged } from './messages.js';

/** What a worker spreads into `createCache`. */
export interface ClusterWorker {
  readonly transport: ClosableTransport;
  readonly peers: Membership;
}

type Call = Extract<Message, { type: 'read' | 'swap' }>;

/**
 * A cache gives up on its engine sooner than the engine's own timeout, and would then never learn why. So once a primary
 * that has never answered has kept a call waiting this long, further calls wait only this long, and explain.
 */
const SHORT_WAIT_MS = 100;

const NO_PRIMARY =
  'Check that it has called clusterPrimary(). Under PM2, which is itself the primary, use hostFleet() in place of ' +
  'clusterWorker().';

let current: (ClusterWorker & { transport: ClusterTransport }) | undefined;

/**
 * Joins this worker to the others through the primary, which must have called `clusterPrimary`.
 * Every call gives the same pair until its transport is closed, so several caches can share it.
 */
export function clusterWorker(): ClusterWorker {
  if (!cluster.worker) {
    const text = 'clusterWorker() was called outside a worker of node:cluster. The primary calls clusterPrimary().';
    throw new CoveyError('INVALID_ARGUMENT', text);
  }
  if (current && !current.transport.closed) return current;
  const transport = new ClusterTransport(cluster.worker);
  const engine = checkedMembership({
    read: (fleet, signal) => transport.ask({ type: 'read', call: randomUUID(), fleet }, signal),
    swap: (fleet, expected, next, signal) =>
      transport.ask({ type: 'swap', call: randomUUID(), fleet, expected: expected ?? null, next }, signal),
  });
  // The primary holds the record, and workers end with their primary.
  current = { transport, peers: { ...engine, outlivesMembers: true } };
  return current;
}

/** A worker's channel to its primary, which carries both frames and membership calls. */
class ClusterTransport extends BaseTransport {
  readonly #worker: Worker;
  readonly #budget = new SendBudget('the primary', (problem) => this.report(problem));
  readonly #calls = new Map<string, { resolve(record: string | undefined): void; reject(error: CoveyError): void }>();
  #lastPost: Promise<void> = Promise.resolve();
  /** Whether the primary is known to have called `clusterPrimary`. */
  #primary: 'unasked' | 'asked' | 'silent' | 'answered' = 'unasked';
  #reportedDisconnect = false;

  constructor(worker: Worker) {
    super(idOf(worker));
    this.#worker = worker;
    worker.on('message', this.#onMessage);
    worker.on('disconnect', this.#failCalls);
  }

  async ask(message: Call, signal: AbortSignal | undefined): Promise<string | undefined> {
    if (this.#primary === 'unasked') this.#primary = 'asked';
    const advice = this.#primary === 'answered' ? 'It may be busy or paused.' : NO_PRIMARY;
    const timeoutMs = this.#primary === 'silent' ? SHORT_WAIT_MS : ENGINE_TIMEOUT_MS;
    const askedAt = systemClock.now();
    try {
      return await askServer(
        { server: 'the primary', timeoutMs, advice, signal },
        () =>
          new Promise((resolve, reject) => {
            this.#calls.set(message.call, { resolve, reject });
            const cost = costOf(message.type === 'swap' ? message.next + message.expected : '');
            if (this.closed || !this.#post(message, cost)) reject(this.#cutOff());
          }),
      );
    } finally {
      this.#calls.delete(message.call);
      if (this.#primary === 'asked' && systemClock.now() - askedAt >= SHORT_WAIT_MS) {
        this.#primary = 'silent';
        this.report(new CoveyError('UNAVAILABLE', `the primary has never answered this worker. ${NO_PRIMARY}`));
      }
    }
  }

  protected transmit(to: NodeId, frame: Uint8Array): boolean {
    // With a fixed list of peers nothing calls the engine, so only this call can find that the primary drops frames.
    if (this.#primary === 'unasked')
      this.ask({ type: 'read', call: randomUUID(), fleet: '' }, undefined).catch(() => {});
    if (!this.#worker.isConnected() && !this.#reportedDisconnect) {
      this.#reportedDisconnect = true;
      const advice = "Close a worker's caches before it is disconnected.";
      this.report(new CoveyError('UNAVAILABLE', `frames are dropped: the primary's channel is closed. ${advice}`));
    }
    const text = Buffer.from(frame.buffer, frame.byteOffset, frame.length).toString('base64');
    return this.#post({ type: 'frame', peer: to, frame: text }, costOf(text));
  }

  protected async release(): Promise<void> {
    this.#worker.off('message', this.#onMessage);
    this.#worker.off('disconnect', this.#failCalls);
    this.#failCalls();
    await atMost(CLOSE_WITHIN_MS, this.#lastPost);
  }

  #post(message: Message, cost: number): boolean {
    if (!this.#worker.isConnected() || !this.#budget.take(cost)) return false;
    this.#lastPost = new Promise((resolve) => {
      // Without a callback, sending on a channel that has just closed raises an 'error' event, which ends the worker.
      this.#worker.send(tagged(message), () => resolve(this.#budget.give(cost)));
    });
    return true;
  }

  readonly #onMessage = (received: unknown): void => {
    const message = untagged(received);
    if (message === 'malformed') {
      this.reject(new CoveyError('CORRUPT', "a message from the primary has Covey's tag but not its format."));
      return;
    }
    if (message === undefined) return;
    this.#primary = 'answered';
    switch (message.type) {
      case 'frame': {
        const bytes = Buffer.from(message.frame, 'base64');
        this.deliver(message.peer, new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length));
        break;
      }
      case 'record':
        this.#calls.get(message.call)?.resolve(message.record ?? undefined);
        break;
      case 'read':
      case 'swap':
        // Only the primary acts on these.
        break;
      default:
        assertNever(message, 'cluster message');
    }
  };

  readonly #failCalls = (): void => {
    for (const { reject } of this.#calls.values()) reject(this.#cutOff());
  };

  #cutOff(): CoveyError {
    if (this.closed) return new CoveyError('CLOSED', "the worker's transport is closed. Close its caches first.");
    const state = this.#worker.isConnected() ? 'full. The primary may be busy or paused' : 'closed';
    return new CoveyError('UNAVAILABLE', `the channel to the primary is ${state}.`);
  }
}
