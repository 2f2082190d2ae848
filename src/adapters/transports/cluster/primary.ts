import cluster, { type Worker } from 'node:cluster';
import { assertNever } from '../../../core/assert.js';
import { CoveyError } from '../../../core/errors.js';
import { costOf, SendBudget } from '../send-budget.js';
import { idOf, type Message, numberIn, tagged, untagged } from './messages.js';

/** Marks `cluster` itself as started, so that the ESM and CommonJS builds cannot each keep their own records. */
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
    // Without a callback, sending on a channel that has just closed raises an 'error' event, which ends the primary.
    if (budget.take(cost)) worker.send(tagged(message), () => budget.give(cost));
  }

  function sendRecord(to: Worker, { call, fleet }: { call: string; fleet: string }): void {
    const record = records.get(fleet) ?? null;
    post(to, { type: 'record', call, record }, costOf(record ?? ''));
  }

  cluster.on('message', (sender, received) => {
    const message = untagged(received);
    if (message === undefined || message === 'malformed') return;
    switch (message.type) {
      case 'frame':
        return post(
          cluster.workers?.[numberIn(message.peer)],
          { ...message, peer: idOf(sender) },
          costOf(message.frame),
        );
      case 'read':
        return sendRecord(sender, message);
      case 'swap':
        if ((records.get(message.fleet) ?? null) === message.expected) records.set(message.fleet, message.next);
        return sendRecord(sender, message);
      case 'record':
        // Only workers act on this.
        return;
      default:
        return assertNever(message, 'cluster message');
    }
  });
}
