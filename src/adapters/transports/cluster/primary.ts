import cluster, { type Worker } from 'node:cluster';
import { CoveyError } from '../../../core/errors.js';
import { costOf, SendBudget } from '../send-budget.js';
import { idOf, type Message, numberIn, tagged, untagged } from './messages.js';

/** Kept on `cluster` itself, so that the ESM and CommonJS builds cannot start a register each. */
const STARTED = Symbol.for('covey-cache.clusterPrimary');

/**
 * Makes this primary relay frames between its workers and keep their membership, for as long as it lives.
 * Call it before or just after forking. A second call does nothing.
 */
export function clusterPrimary(): void {
  if (!cluster.isPrimary) {
    throw new CoveyError('INVALID_ARGUMENT', 'clusterPrimary() was called in a worker. Call clusterWorker() there.');
  }
  if (Reflect.has(cluster, STARTED)) return;
  Reflect.set(cluster, STARTED, true);

  const records = new Map<string, string>();
  const budgets = new WeakMap<Worker, SendBudget>();

  function post(worker: Worker | undefined, message: Message, cost: number): void {
    if (!worker?.isConnected()) return;
    const budget = budgets.get(worker) ?? new SendBudget(idOf(worker), () => {});
    budgets.set(worker, budget);
    // With a callback, a channel that has just closed is not an 'error' event, which would end the primary.
    if (budget.take(cost)) worker.send(tagged(message), () => budget.give(cost));
  }

  cluster.on('message', (sender, received) => {
    const message = untagged(received);
    if (message === undefined || message === 'malformed' || message.type === 'record') return;
    if (message.type === 'frame') {
      post(cluster.workers?.[numberIn(message.peer)], { ...message, peer: idOf(sender) }, costOf(message.frame));
      return;
    }
    if (message.type === 'swap' && (records.get(message.fleet) ?? null) === message.expected) {
      records.set(message.fleet, message.next);
    }
    const record = records.get(message.fleet) ?? null;
    post(sender, { type: 'record', call: message.call, record }, costOf(record ?? ''));
  });
}
