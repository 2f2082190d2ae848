import { writeFile } from 'node:fs/promises';
import { redisMembership, redisTransport } from 'covey-cache/redis';
import { Cluster, Redis } from 'ioredis';
import { createClient, createClientPool, createCluster, createSentinel } from 'redis';
import { createClient as createClient4 } from 'redis4';
import { createClient as createClient5 } from 'redis5';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { freePort, startRedis, startServer } from '../support/servers.js';
import {
  beatUntil,
  bytes,
  conforms,
  handClock,
  keepsRegister,
  reaches,
  tap,
  until,
  watch,
} from '../support/transport-rig.js';

const host = '127.0.0.1';
const shared = await startRedis();
afterAll(() => shared.stop());

const libraries = {
  async ioredis({ port }, options = {}) {
    const client = new Redis({
      host,
      port,
      lazyConnect: true,
      retryStrategy: () => 20,
      maxRetriesPerRequest: null,
      ...options,
    });
    onTestFinished(() => client.disconnect());
    await client.on('error', () => {}).connect();
    return client;
  },
  'node-redis': nodeRedis(createClient),
  'node-redis-5': nodeRedis(createClient5),
  'node-redis-4': nodeRedis(createClient4),
};

function nodeRedis(create) {
  return ({ port }, options = {}) => {
    const client = create({ socket: { host, port, reconnectStrategy: () => 20 }, ...options });
    onTestFinished(() => void (client.isOpen && (client.destroy ?? client.disconnect).call(client)));
    return client.on('error', () => {}).connect();
  };
}

async function ownRedis(options = {}) {
  const server = await startRedis(options);
  onTestFinished(() => server.stop());
  return server;
}

describe.each(Object.entries(libraries))('%s', (library, connect) => {
  const join = async (server, id, options = {}) =>
    watch(await redisTransport(await connect(server), { id, ...options }));

  conforms('pub/sub', async (id) => redisTransport(await connect(shared), { id }));
  keepsRegister('the register', async () => redisMembership(await connect(shared)));

  test('transports and the register carry on after Redis restarts empty', async () => {
    const server = await ownRedis();
    const [a, b, engine] = [await join(server, 'a'), await join(server, 'b'), redisMembership(await connect(server))];
    await engine.swap('f', undefined, 'old', {});
    await server.restart('empty');
    await reaches(a, b, 'again');
    expect(await engine.read('f', {})).toBeUndefined();
    expect(b.problems.length + a.problems.length).toBeGreaterThan(0);
  });

  test('a lost subscription is reported even if it is back at the first try, and a closed one is not', async () => {
    const server = await ownRedis();
    const [a, b, admin] = [await join(server, 'a'), await join(server, 'b'), await libraries.ioredis(server)];
    await admin.client('KILL', 'TYPE', 'pubsub');
    await reaches(a, b, 'again');
    await b.close();
    await until(async () => expect(await admin.pubsub('CHANNELS')).toEqual(['covey:node:a']));
    expect(b.problems).toEqual([expect.stringMatching(/^UNAVAILABLE.*keep the subscription/)]);
  });

  test('a subscription that has gone deaf is reported once, closed and replaced', async () => {
    const [clock, wire] = [handClock(), await tap(() => shared.port)];
    const client = await connect(wire);
    const [a, b] = [await join(shared, 'a'), watch(await redisTransport(client, { id: 'b', clock }))];
    const [, [near, far]] = wire.pairs;
    far.unpipe(near).resume();
    for (let beat = 0; beat < 5; beat++) {
      clock.advance(2000);
      // The first answer may arrive together with the probe's. By the second, the transport has seen that.
      await client.ping();
      await client.ping();
    }
    await reaches(a, b, 'again');
    await until(() => expect(near.destroyed).toBe(true));
    expect(b.problems).toEqual([expect.stringMatching(/^UNAVAILABLE.*subscription has heard none/)]);
  });

  test('probes keep a quiet subscription, and reach no receiver', async () => {
    const [clock, wire] = [handClock(), await tap(() => shared.port)];
    const [a, b] = [await join(shared, 'a'), await join(wire, 'b', { clock })];
    for (let probes = 1; probes <= 5; probes++) {
      clock.advance(4000);
      // Each probe passes the tap twice, and the frame that follows shows that it has arrived.
      await until(() => expect(`${wire.traffic()}`.split('covey probe').length).toBeGreaterThan(2 * probes));
      await reaches(a, b, `${probes}`);
    }
    expect([wire.pairs.length, b.problems, b.heard.filter((text) => text.startsWith('b'))]).toEqual([2, [], []]);
  });

  test('a channel that is taken away and given back is heard again', async () => {
    const [clock, admin, user] = [handClock(), await libraries.ioredis(shared), `moody-${library}`];
    await admin.acl('SETUSER', user, 'on', '>word', '+@all', 'allchannels');
    const client = await connect(shared, { username: user, password: 'word' });
    const [a, b] = [await join(shared, 'a'), watch(await redisTransport(client, { id: 'b', clock }))];
    await admin.acl('SETUSER', user, 'resetchannels');
    await until(() => expect(b.problems).toContainEqual(expect.stringMatching(/^FORBIDDEN/)));
    await admin.acl('SETUSER', user, 'allchannels');
    await beatUntil(clock, () => {
      a.send('b', bytes('again'));
      expect(b.heard).toContain('a again');
    });
  });

  test('a Redis that hangs is reported, though no connection fails', async () => {
    const [clock, wire] = [handClock(), await tap(() => shared.port)];
    const a = await join(wire, 'a', { clock });
    wire.freeze();
    clock.advance(60_000);
    expect(a.problems).toEqual([expect.stringMatching(/^UNAVAILABLE: Redis has not answered/)]);
  });

  test('a node that still hears, but whose publishes hang, reports that once', async () => {
    const [clock, server] = [handClock(), await ownRedis()];
    const client = await connect(server);
    const [a, b] = [await join(server, 'a'), watch(await redisTransport(client, { id: 'b', clock }))];
    // Redis answers nothing else on a connection that is blocked.
    (client.blpop ?? client.blPop).call(client, 'empty', 0).catch(() => {});
    for (let beat = 0; beat < 9; beat++) {
      await reaches(a, b, `beat ${beat}`);
      b.send('a', bytes('stuck'));
      clock.advance(2000);
    }
    expect(b.problems).toEqual([expect.stringMatching(/^UNAVAILABLE: Redis has confirmed no publish/)]);
  });

  test('a paused Redis costs bounded memory, and calls end by signal or timeout', async () => {
    const server = await ownRedis();
    const [a, b] = [await join(server, 'a'), await join(server, 'b')];
    const engine = redisMembership(await connect(server), { timeoutMs: 300 });
    process.kill(server.pid, 'SIGSTOP');
    for (let i = 0; i < 20; i++) a.send('nobody', new Uint8Array(2 ** 20));
    expect([a.stats().framesDropped, a.problems]).toEqual([13, [expect.stringMatching(/^OVERLOADED/)]]);

    const controller = new AbortController();
    const abandoned = engine.swap('f', undefined, 'abandoned', controller);
    controller.abort('gave up');
    await expect(abandoned).rejects.toBe('gave up');
    await expect(engine.read('f', controller)).rejects.toBe('gave up');
    const reads = await Promise.all(Array.from({ length: 1024 }, () => engine.read('f', {}).catch(({ code }) => code)));
    expect(reads).toEqual([...Array(1023).fill('UNAVAILABLE'), 'OVERLOADED']);

    process.kill(server.pid, 'SIGCONT');
    await reaches(a, b, 'again');
    await until(async () => expect(await engine.read('f', {})).toBeUndefined());
  });

  test('a replica gives no record', async () => {
    const replica = await ownRedis({ args: ['--replicaof', host, `${shared.port}`] });
    const engine = redisMembership(await connect(replica));
    await expect(engine.read('f', {})).rejects.toThrow(/UNAVAILABLE.*(READONLY|LOADING)/);
  });

  test('garbage on a channel is counted, prefixes are kept apart, and close leaves the client usable', async () => {
    const client = await connect(shared);
    const a = watch(await redisTransport(client, { id: 'a' }));
    const b = await join(shared, 'b');
    const outsider = await join(shared, 'c', { prefix: 'other' });
    outsider.send('b', bytes('astray'));
    await outsider.close();
    await client.publish('covey:node:b', 'garbage');
    a.send('b', bytes('goodbye'));
    await a.close();
    await until(() => expect(b.heard).toEqual(['a goodbye']));
    expect(b.stats().rejected).toBe(1);
    await until(async () => expect(await client.publish('covey:node:a', 'anyone?')).toBe(0));
  });

  test('an ACL that forbids the channel or the keys is named', async () => {
    const admin = await libraries.ioredis(shared);
    await admin.acl('SETUSER', library, 'on', '>word', '+@all', 'resetchannels', 'resetkeys');
    const client = await connect(shared, { username: library, password: 'word' });
    await expect(redisTransport(client, { id: 'a' })).rejects.toThrow(/^FORBIDDEN/);
    await expect(redisMembership(client).read('f', {})).rejects.toThrow(/^FORBIDDEN/);
  });

  test('opening while Redis is down fails, and leaves nothing that reconnects', async () => {
    const server = await ownRedis();
    const client = await connect(server);
    await server.halt();
    await expect(redisTransport(client, { id: 'a', timeoutMs: 200 })).rejects.toThrow(/^UNAVAILABLE.*ECONNREFUSED/);
    await server.restart('empty');
    await reaches(await join(server, 'b'), await join(server, 'c'), 'others work');
    expect(await client.publish('covey:node:a', 'anyone?')).toBe(0);
  });
});

test('the two libraries understand each other, whatever their options', async () => {
  const io = await libraries.ioredis(shared, { enableOfflineQueue: false, protocol: 2 });
  const node = await libraries['node-redis'](shared, { RESP: 2, disableOfflineQueue: true });
  const [a, b] = [watch(await redisTransport(io, { id: 'a' })), watch(await redisTransport(node, { id: 'b' }))];
  await reaches(a, b, 'there');
  await reaches(b, a, 'back');
  await redisMembership(io).swap('mixed fleet', undefined, 'one', {});
  expect(await redisMembership(node).read('mixed fleet', {})).toBe('one');
  expect(await io.get('covey:members:{mixed%0020fleet}')).toBe('one');
});

test('a swap that ioredis sends again, to a Redis that has restarted empty, brings no record back', async () => {
  const server = await ownRedis();
  const wire = await tap(() => server.port);
  const [client, direct] = [await libraries.ioredis(wire), await libraries.ioredis(server)];
  // The swap itself reaches Redis, but its reply is lost.
  const [near, far] = wire.pairs[0];
  near.on('data', (chunk) => chunk.includes('first record') && far.unpipe(near).resume());
  const engine = redisMembership(client, { timeoutMs: 30_000 });
  const swapped = engine.swap('f', undefined, 'first record', {}).catch((error) => error.message);
  await until(async () => expect(await redisMembership(direct).read('f', {})).toBe('first record'));
  await server.restart('empty');
  expect(await swapped).toMatch(/^UNAVAILABLE.*repeated or delayed/);
  expect(await engine.read('f', {})).toBeUndefined();
});

test('the clients for Redis Cluster serve too', async () => {
  const cluster = ['--cluster-enabled', 'yes', '--cluster-announce-ip', host, '--cluster-port', `${await freePort()}`];
  const server = await ownRedis({ args: cluster });
  const admin = await libraries.ioredis(server);
  await admin.call('CLUSTER', 'ADDSLOTSRANGE', 0, 16_383);
  await until(async () => expect(await admin.cluster('INFO')).toContain('cluster_state:ok'));
  const io = new Cluster([{ host, port: server.port }]);
  const node = await createCluster({ rootNodes: [{ url: `redis://${host}:${server.port}` }] }).connect();
  onTestFinished(() => void [io.disconnect(), node.destroy()]);

  expect(await redisMembership(io).swap('f', undefined, 'one', {})).toBe('one');
  expect(await redisMembership(node).swap('f', 'one', 'two', {})).toBe('two');
  const [a, b] = [watch(await redisTransport(io, { id: 'a' })), watch(await redisTransport(node, { id: 'b' }))];
  await reaches(a, b, 'there');
  await reaches(b, a, 'back');
});

test('the documented permissions are enough for the register', async () => {
  const admin = await libraries.ioredis(shared);
  await admin.acl('SETUSER', 'least', 'on', '>word', '+eval', '+get', '+set', '+del', '+persist', '~covey:members:*');
  const engine = redisMembership(await libraries['node-redis'](shared, { username: 'least', password: 'word' }));
  expect(await engine.swap('least', undefined, 'one', {})).toBe('one');
  expect(await engine.read('least', {})).toBe('one');
});

test('what is not a client is refused', async () => {
  expect(() => redisMembership('redis://localhost')).toThrow(/the Redis client must be/);
  expect(() => redisMembership(Promise.resolve())).toThrow(/Await it first/);
  await expect(redisTransport(await libraries.ioredis(shared), {})).rejects.toThrow(/id must be/);
});

test('node-redis 4 leaves no socket if the transport closes while it dials', async () => {
  const wire = await tap(() => shared.port);
  const client = await libraries['node-redis-4'](wire);
  const duplicate = client.duplicate.bind(client);
  let transport;
  client.duplicate = () => duplicate().on('reconnecting', () => void transport.close());
  transport = watch(await redisTransport(client, { id: 'a' }));
  wire.sockets[1].destroy();
  await until(() => expect(wire.sockets.map(({ destroyed }) => destroyed)).toEqual([false, true, true]));
});

test('each adapter asks only for the methods that it calls', async () => {
  const pool = await createClientPool({ socket: { host, port: shared.port } }).connect();
  onTestFinished(() => pool.destroy());
  expect(await redisMembership(pool).swap('pooled', undefined, 'one', {})).toBe('one');
  const client = await libraries['node-redis'](shared);
  const bare = { publish: (...values) => client.publish(...values), duplicate: () => client.duplicate() };
  await reaches(watch(await redisTransport(bare, { id: 'a' })), watch(await redisTransport(bare, { id: 'b' })), 'hi');
});

test('a Sentinel client with a pool of replicas publishes on the primary', async () => {
  const primary = await ownRedis({ args: ['--repl-diskless-sync-delay', '0'] });
  const replica = await libraries.ioredis(await ownRedis({ args: ['--replicaof', host, `${primary.port}`] }));
  await until(async () => expect(await replica.info('replication')).toContain('master_link_status:up'));
  const sentinel = await startServer({
    program: 'redis-sentinel',
    async args({ port, folder }) {
      await writeFile(`${folder}/conf`, `port ${port}\nbind ${host}\nsentinel monitor m ${host} ${primary.port} 1\n`);
      return [`${folder}/conf`];
    },
  });
  onTestFinished(() => sentinel.stop());
  await until(() => expect(sentinel.log()).toContain('+slave'));
  const client = createSentinel({ name: 'm', sentinelRootNodes: [{ host, port: sentinel.port }], replicaPoolSize: 1 });
  await client.on('error', () => {}).connect();
  onTestFinished(() => client.destroy());
  await reaches(
    watch(await redisTransport(client, { id: 'a' })),
    watch(await redisTransport(client, { id: 'b' })),
    'hi',
  );
});

describe('between the two round trips of a swap', () => {
  /** An engine whose swaps wait for `meanwhile` once they have their ticket. */
  async function interrupted(server, meanwhile, options = {}) {
    const client = await libraries['node-redis'](server);
    const evaluate = async (script, values) => {
      if (script.includes('STALE')) await meanwhile(client, () => client.eval(script, values));
      return client.eval(script, values);
    };
    return { client, engine: redisMembership({ eval: evaluate }, options) };
  }

  test.each(['volatile-ttl', 'volatile-lru', 'volatile-random'])('%s evicts no ticket', async (policy) => {
    const { client, engine } = await interrupted(await ownRedis(), async (client) => {
      await client.configSet({ 'maxmemory-policy': policy, maxmemory: '1' });
      await client.configSet('maxmemory', '0');
    });
    await client.set('page', 'x', { EX: 3600 });
    expect(await engine.swap('f', undefined, 'one', {})).toBe('one');
    expect(await client.keys('*')).toEqual(['covey:members:{f}']);
  });

  test('a ticket is spent once, and not after its deadline', async () => {
    const twice = await interrupted(shared, (_, swap) => swap());
    await expect(twice.engine.swap('twice', undefined, 'one', {})).rejects.toThrow(/repeated or delayed/);
    const key = 'covey:members:{late}:tickets';
    const late = await interrupted(shared, async (client) =>
      client.set(key, (await client.get(key)).replace(/\d+$/, '1')),
    );
    await expect(late.engine.swap('late', undefined, 'one', {})).rejects.toThrow(/repeated or delayed/);
    expect(await late.client.keys('*{late}*')).toEqual([]);
  });
});

test('a Redis that is out of memory is blamed for that', async () => {
  const engine = redisMembership(await libraries.ioredis(await ownRedis({ args: ['--maxmemory', '1'] })));
  await expect(engine.swap('f', undefined, 'one', {})).rejects.toThrow(/at maxmemory/);
});
