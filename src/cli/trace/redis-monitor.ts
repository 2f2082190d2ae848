import type { Lines } from './lines.js';
import { byLine, type Reading, type TraceRequest } from './reading.js';

/** A time, the database and the client in brackets, then the command and its arguments, each in quotes. Text may come first. */
const ENTRY = /(?:^\s*\+?\d+|[\s:]\d{10})\.\d+ \[(\d+) .*?\] (".*)/;
const ARGUMENT = /"((?:[^"\\]|\\.)*)"/g;
/** How many of the latest keys read are remembered, to recognise a SET that follows a miss. */
const RECENT_READS = 1024;

const names = (text: string): ReadonlySet<string> => new Set(text.split(/\s+/));

const READS =
  names(`get getex getrange strlen mget exists hget hmget hgetall hkeys hvals hlen hexists lrange lindex llen
  smembers sismember smismember scard zrange zrevrange zrangebyscore zrevrangebyscore zscore zrank zrevrank zcard zcount
  json.get`);
const SETS = names('set setex psetex setnx');
const OTHER_WRITES =
  names(`mset msetnx getset getdel del unlink append setrange incr incrby incrbyfloat decr decrby hset
  hmset hsetnx hdel hincrby hincrbyfloat lpush rpush lpop rpop lrem lset ltrim sadd srem spop zadd zrem zincrby
  zremrangebyscore zremrangebyrank json.set json.del`);
/** The commands whose every argument is a key, and those that take keys and values in turn. Others take one key. */
const ALL_KEYS = names('mget exists del unlink');
const PAIRS = names('mset msetnx');

export function isMonitorLine(line: string): boolean {
  return ENTRY.test(line);
}

/** Reads what `redis-cli monitor` printed. A command on several keys is a request for each. */
export function readMonitor(lines: Lines): Reading {
  const recent = new Set<string>();
  let fills = 0;

  function parse(line: string): TraceRequest[] | undefined {
    if (line.trim() === 'OK') return undefined;
    const [, database, quoted = ''] = ENTRY.exec(line) ?? [];
    const [word = '', ...rest] = Array.from(quoted.matchAll(ARGUMENT), ([, text = '']) => text);
    const command = word.toLowerCase();
    const isWrite = SETS.has(command) || OTHER_WRITES.has(command);
    if (!isWrite && !READS.has(command)) return [];
    const keys = rest.filter((_, i) => i === 0 || ALL_KEYS.has(command) || (PAIRS.has(command) && i % 2 === 0));
    return keys.map((name) => {
      const key = `${database}:${name}`;
      if (!isWrite && recent.size >= RECENT_READS) recent.clear();
      if (!isWrite) recent.add(key);
      else if (recent.delete(key) && SETS.has(command)) fills++;
      return { key, isWrite };
    });
  }

  const advice = 'If they only store what a miss loaded, filter them out: Covey would not make them.';
  return {
    description: 'the output of redis-cli monitor',
    rows: byLine(lines, parse),
    notes: () => (fills === 0 ? [] : [`Of the SET commands, ${fills} closely followed a read of their key. ${advice}`]),
  };
}
