import type { Membership } from '../../core/adapters.js';
import { checkInteger, checkOptions } from '../../core/arguments.js';
import { CoveyError } from '../../core/errors.js';
import { askServer, ENGINE_TIMEOUT_MS } from '../shared/deadline.js';
import { checkedMembership } from '../shared/membership-calls.js';
import { checkClient, evaluate, type RedisClient, redisProblem } from '../shared/redis-clients.js';
import { checkId, escapeName } from '../transports/names.js';

export interface RedisMembershipOptions {
  /** Begins every key. Default "covey". */
  prefix?: string;
  /** How long a call waits for Redis. Default 5,000. */
  timeoutMs?: number;
}

const MAX_UNANSWERED = 1024;

// A read is a script, so that no client answers it from its client-side cache. PERSIST changes nothing here, but counts
// as a write, so a replica (whose record may be old) refuses it. The record comes in a list, because clients differ in
// how they return a lone nil.
const READ = `
redis.call('PERSIST', KEYS[1])
local record = redis.call('GET', KEYS[1])
return record and {record} or {}`;

// Redis clients resend unanswered commands after reconnecting. Suppose that "store A if there is no record" runs, its
// reply is lost, the record moves on to B, and Redis restarts empty: the resent command would bring A back. So each
// swap first creates a ticket, a key that expires, and the script runs only if it can delete that ticket. A swap thus
// runs at most once, soon, and only on the data set that issued its ticket.
const ISSUE_TICKET = `redis.call('SET', KEYS[1], '', 'PX', ARGV[1]) return {}`;

const SWAP = `
if redis.call('DEL', KEYS[2]) == 0 then return redis.error_reply('STALE the swap was repeated or delayed') end
local record = redis.call('GET', KEYS[1])
if record == (ARGV[2] or false) then
  redis.call('SET', KEYS[1], ARGV[1])
  record = ARGV[1]
end
return record and {record} or {}`;

/** Keeps a fleet's record in Redis, through a client of `ioredis` or `redis` that you connect and close. */
export function redisMembership(client: RedisClient, options: RedisMembershipOptions = {}): Membership {
  checkClient(client);
  checkOptions('redisMembership', options, ['prefix', 'timeoutMs']);
  const prefix = checkId('prefix', options.prefix ?? 'covey');
  const timeoutMs = checkInteger('timeoutMs', options.timeoutMs ?? ENGINE_TIMEOUT_MS, 1);
  // The braces put a record and its tickets in one slot of a Redis Cluster.
  const keyOf = (fleet: string): string => `${prefix}:members:{${escapeName(fleet)}}`;
  /** Commands without a reply, including those whose callers gave up: they stay in the client's queue. */
  let unanswered = 0;

  async function run(script: string, keys: string[], values: string[]): Promise<string | undefined> {
    if (unanswered >= MAX_UNANSWERED) {
      throw new CoveyError('OVERLOADED', `${unanswered} commands are already waiting for Redis. Check that it is up.`);
    }
    unanswered++;
    try {
      const reply = await evaluate(client, script, keys, values);
      if (!Array.isArray(reply)) throw new TypeError('the reply is not a list');
      return reply.length === 0 ? undefined : String(reply[0]);
    } catch (cause) {
      throw redisProblem("reach the fleet's record", cause);
    } finally {
      unanswered--;
    }
  }

  return checkedMembership({
    read: (fleet, signal) => askServer({ server: 'Redis', timeoutMs, signal }, () => run(READ, [keyOf(fleet)], [])),
    swap: (fleet, expected, next, signal) =>
      askServer({ server: 'Redis', timeoutMs, signal }, async (ended) => {
        const ticket = `${keyOf(fleet)}:${crypto.randomUUID()}`;
        await run(ISSUE_TICKET, [ticket], [`${timeoutMs}`]);
        ended.throwIfAborted();
        return run(SWAP, [keyOf(fleet), ticket], expected === undefined ? [next] : [next, expected]);
      }),
  });
}
