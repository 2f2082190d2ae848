import type { Cancel } from '../../../core/adapters.js';
import { hasCode } from '../../../core/errors.js';
import { systemClock } from '../../../runtime/system-clock.js';
import { Watchdog } from '../../../runtime/timeout.js';
import type { Fields } from '../../transports/fields.js';
import type { Gateway } from './gateway.js';
import { CredentialsRefused } from './problems.js';

/** How long a read waits for one member before it asks another as well. */
const HEDGE_MS = 250;

/**
 * Chooses which member of etcd to ask. A failure says little about the member that gave it: when the leader hangs, calls
 * to the healthy members fail too, and moving on to the next endpoint may mean moving to the one that hangs. So members
 * are chosen by their answers. A read is hedged across them, and the first to answer gets the calls that follow.
 */
export class Endpoints {
  readonly #gateways: readonly Gateway[];
  /** The member that answered the latest read. */
  #chosen: Gateway | undefined;
  /** Whether a call has failed since then, or there has been no read yet. */
  #inDoubt = true;

  constructor(gateways: readonly Gateway[]) {
    this.#gateways = gateways;
  }

  async read(key: string, signal: AbortSignal | undefined): Promise<Fields> {
    return (await this.#choose(key, signal)).reply;
  }

  /** A transaction cannot be hedged, as it could take effect twice. In doubt, a read first finds a member that answers. */
  async transact(key: string, transaction: Fields, signal: AbortSignal | undefined): Promise<Fields> {
    const [first, second] = this.#gateways;
    const trusted = second === undefined ? first : this.#inDoubt ? undefined : this.#chosen;
    const gateway = trusted ?? (await this.#choose(key, signal)).gateway;
    let sent = false;
    try {
      return await gateway.call('kv/txn', transaction, signal, () => {
        sent = true;
      });
    } catch (error) {
      this.#inDoubt = true;
      if (sent || signal?.aborted || !trusted || second === undefined) throw error;
      return (await this.#choose(key, signal)).gateway.call('kv/txn', transaction, signal);
    }
  }

  async #choose(key: string, signal: AbortSignal | undefined): Promise<Answer> {
    const order = [...new Set(this.#chosen ? [this.#chosen, ...this.#gateways] : this.#gateways)];
    const watchdog = new Watchdog({ signal });
    try {
      const answer = await watchdog.wait(() => firstAnswer(order, key, watchdog.signal));
      this.#chosen = answer.gateway;
      this.#inDoubt = false;
      return answer;
    } catch (error) {
      this.#inDoubt = true;
      // A caller that gives up before the hedge would otherwise ask the same hung member for ever.
      if (signal?.aborted) this.#chosen = this.#gateways[this.#gateways.indexOf(order[0] as Gateway) + 1];
      throw error;
    } finally {
      watchdog.stop(new Error('the read has ended'));
    }
  }
}

interface Answer {
  readonly gateway: Gateway;
  readonly reply: Fields;
}

/**
 * Reads `key` from one member after another, without giving up on those that are slow. While one hangs, those that have
 * failed are asked again, since they fail only until a new leader is elected. Rejects once each has failed.
 */
function firstAnswer(order: readonly Gateway[], key: string, ended: AbortSignal): Promise<Answer> {
  return new Promise((resolve, reject) => {
    const idle = [...order];
    const failures = new Map<Gateway, unknown>();
    let cancelHedge: Cancel | undefined;

    function askNext(): void {
      cancelHedge?.();
      cancelHedge = systemClock.setTimer(HEDGE_MS, askNext, { background: true });
      const gateway = idle.shift();
      gateway?.call('kv/range', { key }, ended).then(
        (reply) => resolve({ gateway, reply }),
        (error) => onFailure(gateway, error),
      );
    }

    function onFailure(gateway: Gateway, error: unknown): void {
      if (ended.aborted) return;
      failures.set(gateway, error);
      idle.push(gateway);
      if (error instanceof CredentialsRefused) reject(error);
      else if (failures.size === order.length) reject([...failures.values()].find(isRefusal) ?? error);
      else if (idle[0] && !failures.has(idle[0])) askNext();
    }

    ended.addEventListener('abort', () => cancelHedge?.());
    askNext();
  });
}

/** A refusal needs an operator, so it is the failure to show even if another member is merely down. */
function isRefusal(error: unknown): boolean {
  return hasCode(error, 'FORBIDDEN');
}
