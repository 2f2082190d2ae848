import { createActiveNode, createNameClient, createNameServer, nameProtocol } from 'covey-cache';
import { Simulation } from 'covey-cache/testing';
import { describe, expect, test } from 'vitest';

const SERVERS = ['root', 'second', 'third'];

/** Three servers, and a client with `between` nodes on its way to each. One node is the server's own. */
function nameService(between) {
  const simulation = new Simulation();
  const servers = new Map(SERVERS.map((id) => [id, createNameServer()]));
  const start = (id, options) => {
    const host = simulation.start(id);
    return host.adopt(createActiveNode({ ...host.options, protocol: nameProtocol, ...options }));
  };
  const nodes = new Map(between > 0 ? SERVERS.map((id) => [id, start(id, { serve: servers.get(id) })]) : []);
  const relays = Array.from({ length: Math.max(0, between - 1) }, (_, i) =>
    start(`relay-${i}`, { nextHop: (server) => (i < between - 2 ? `relay-${i + 1}` : server) }),
  );
  const send = async (server, request) =>
    between === 0 ? servers.get(server)(request) : (relays[0] ?? nodes.get(server)).request(server, request);
  return { simulation, client: createNameClient({ root: 'root', send }) };
}

describe.each([0, 1, 5])('with %i nodes between client and server', (between) => {
  const story = (name, tell) =>
    test(name, () => {
      const { simulation, client } = nameService(between);
      return simulation.until(tell(client));
    });

  story('names are added, found and deleted', async (client) => {
    expect(await client.lookup('/a')).toBeUndefined();
    await client.addName('/a', 'one');
    expect([await client.lookup('/a'), await client.lookup('/a')]).toEqual(['one', 'one']);
    await expect(client.addName('/a', 'two')).rejects.toMatchObject({ code: 'CONFLICT' });
    await expect(client.addLink('/a', 'second')).rejects.toMatchObject({ code: 'CONFLICT' });
    await client.deleteName('/a');
    expect(await client.lookup('/a')).toBeUndefined();
    await expect(client.deleteName('/a')).rejects.toMatchObject({ code: 'NOT_FOUND' });
  });

  story('links are followed, and change every name below them', async (client) => {
    await client.addName('/b/g', 'hidden');
    expect(await client.lookup('/b/g')).toBe('hidden');
    await client.addLink('/b', 'second');
    expect(await client.lookup('/b/g')).toBeUndefined();
    await client.addLink('/b/c', 'third');
    await client.addName('/b/c/d', 'deep');
    await client.addLink('/shortcut', 'third');
    expect([await client.lookup('/b/c/d'), await client.lookup('/shortcut/d')]).toEqual(['deep', 'deep']);
    await client.deleteName('/shortcut/d');
    expect(await client.lookup('/b/c/d')).toBeUndefined();
    await client.deleteName('/b');
    expect(await client.lookup('/b/g')).toBe('hidden');
  });

  story('a loop of links is an error until one is deleted', async (client) => {
    await client.addLink('/', 'root');
    await expect(client.lookup('/x')).rejects.toThrow(/UNAVAILABLE.*loop/);
    await client.deleteName('/');
    expect(await client.lookup('/x')).toBeUndefined();
  });

  story('a malformed name is refused', async (client) => {
    for (const name of ['', 'a', '/a/', '/a//b', '/..', '/a\0', 7, undefined]) {
      await expect(client.lookup(name)).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
    }
    await expect(client.addName('/a', 7)).rejects.toThrow(/resource must be/);
    await expect(client.addLink('/a', '')).rejects.toThrow(/server must be/);
    await expect(client.lookup('/a'.repeat(3000))).rejects.toMatchObject({ code: 'TOO_LARGE' });
  });
});

test('the server answers a malformed request with ERROR, which is neither cached nor an update', () => {
  for (const request of [null, 7, {}, { type: 'RENAME', name: '/a' }, { type: 'LOOKUP', name: 'a' }]) {
    expect(createNameServer()(request)).toMatchObject({ type: 'ERROR', code: 'INVALID_ARGUMENT' });
    expect([nameProtocol.reads(request), nameProtocol.changes(request)]).toEqual([undefined, []]);
  }
});

test('the client refuses a reply that is not a name server’s', async () => {
  const client = createNameClient({ root: 'root', send: async () => 'hello' });
  await expect(client.lookup('/a')).rejects.toMatchObject({ code: 'CORRUPT' });
});
