import type { Membership } from '../../core/adapters.js';
import { checkInteger, checkMethods, checkOptions } from '../../core/arguments.js';
import { CoveyError } from '../../core/errors.js';
import { askServer, ENGINE_TIMEOUT_MS } from '../shared/deadline.js';
import { checkedMembership } from '../shared/membership-calls.js';
import { evaluate, type RedisClient, type ScriptClient } from '../shared/redis-clients.js';
import { redisProblem } from '../shared/redis-problem.js';
import { checkId, escapeName } from '../transports/names.js';

export interface RedisMembershipOptions {
  /** Begins every key. Default "covey". */
  prefix?: string;
  /** How long a call waits for Redis. Default 5,000. */
  timeoutMs?: number;
}

const MAX_UNANSWERED = 1024;
/** The most swaps of one fleet that can be between their two round trips. */
const MAX_TICKETS = 1024;

// A read is a script, so that no client answers it from its client-side cache. PERSIST changes nothing here, but counts
// as a write, so a replica (whose record may be old) refuses it. The record comes in a list, because clients differ in
// how they return a lone nil.
const READ = `
redis.call('PERSIST', KEYS[1])
local record = redis.call('GET', KEYS[1])
return record and {record} or {}`;

// Redis clients resend unanswered commands after reconnecting. Suppose that "store A if there is no record" runs, its
// reply is lost, the record moves on to B, and Redis restarts empty: the resent command would bring A back. So each
// swap first stores a ticket, and the script runs only if it can remove that ticket. A swap thus runs at most once, and
// only on the data set that issued its ticket.
//
// A fleet's tickets are the lines "id deadline" of one key, newest first. The key has no expiry, because a Redis at
// maxmemory evicts keys that have one, and those with the shortest first. If the user may not run TIME, deadlines never
// pass, and a ticket that is not spent stays until newer ones push it out.
const TICKETS = `
local time = redis.pcall('TIME')
local now = time.err and 0 or time[1] * 1000 + math.floor(time[2] / 1000)
local tickets, found = {}, false
for id, deadline in string.gmatch(redis.call('GET', KEYS[2]) or '', '(%S+) (%d+)') do
  if deadline == '0' or tonumber(deadline) > now then
    if id == ARGV[1] then found = true
    elseif #tickets < ${MAX_TICKETS} then tickets[#tickets + 1] = id .. ' ' .. deadline end
  end
end`;

const ISSUE_TICKET = `${TICKETS}
table.insert(tickets, 1, string.format('%s %.0f', ARGV[1], now > 0 and now + ARGV[2] or 0))
redis.call('SET', KEYS[2], table.concat(tickets, '\\n'))
return {}`;

// DEL comes first also when tickets remain: Redis lets a script that has written go on, even when it is out of memory.
const SWAP = `${TICKETS}
redis.call('DEL', KEYS[2])
if #tickets > 0 then redis.call('SET', KEYS[2], table.concat(tickets, '\\n')) end
if not found then return redis.error_reply('STALE the swap was repeated or delayed') end
local record = redis.call('GET', KEYS[1])
if record == (ARGV[3] or false) then
  redis.call('SET', KEYS[1], ARGV[2])
  record = ARGV[2]
end
return record and {record} or {}`;

/** Keeps a fleet's record in Redis, through a client of `ioredis` or `redis` that you connect and close. */
export function redisMembership(client: RedisClient | ScriptClient, options: RedisMembershipOptions = {}): Membership {
  checkMethods('the Redis client', client, ['eval']);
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
        const keys = [keyOf(fleet), `${keyOf(fleet)}:tickets`];
        const ticket = crypto.randomUUID();
        await run(ISSUE_TICKET, keys, [ticket, `${timeoutMs}`]);
        ended.throwIfAborted();
        return run(SWAP, keys, expected === undefined ? [ticket, next] : [ticket, next, expected]);
      }),
  });
}
