import { writeFile } from 'node:fs/promises';
import { join as joinPath } from 'node:path';
import { connect } from '@nats-io/transport-node';
import { natsTransport } from 'covey-cache/nats';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { startNats } from '../support/servers.js';
import { beatUntil, bytes, conforms, handClock, reaches, tap, until, watch } from '../support/transport-rig.js';

const shared = await startNats();
afterAll(() => shared.stop());

async function open({ host, port }, options = {}) {
  const client = await connect({
    servers: `${host}:${port}`,
    maxReconnectAttempts: -1,
    reconnectTimeWait: 20,
    ...options,
  });
  onTestFinished(() => client.close());
  return client;
}
const join = async (server, id) => watch(await natsTransport(await open(server), { id }));

async function ownNats(config = '') {
  const file = joinPath(shared.folder, 'other.conf');
  await writeFile(file, `max_connections: 100\n${config}`);
  const server = await startNats({ args: ['--config', file] });
  onTestFinished(() => server.stop());
  return server;
}

conforms('NATS', async (id) => natsTransport(await open(shared), { id }));

test('transports carry on after the server restarts', async () => {
  const server = await ownNats();
  const [a, b] = [await join(server, 'a'), await join(server, 'b')];
  await server.halt('SIGKILL');
  for (let i = 0; i < 20; i++) a.send('b', new Uint8Array(a.maxFrameBytes));
  await server.restart('empty');
  await reaches(a, b, 'x'.repeat(99));
  await until(() => {
    a.send('b', new Uint8Array(a.maxFrameBytes - 1));
    expect(b.heard).toContain(`a ${a.maxFrameBytes - 1}`);
  });
});

test('a paused server costs bounded memory', async () => {
  const server = await ownNats();
  const [a, b] = [await join(server, 'a'), await join(server, 'b')];
  process.kill(server.pid, 'SIGSTOP');
  for (let i = 0; i < 20; i++) a.send('nobody', new Uint8Array(a.maxFrameBytes));
  expect([a.stats().framesDropped, a.problems]).toEqual([12, [expect.stringMatching(/^OVERLOADED/)]]);
  process.kill(server.pid, 'SIGCONT');
  await reaches(a, b, 'again');
});

test("the frame limit follows the server's, whatever the ids", async () => {
  const server = await ownNats('max_payload: 4096');
  const [a, b] = [await join(server, '節'.repeat(256)), await join(server, '。'.repeat(256))];
  a.send(b.id, new Uint8Array(a.maxFrameBytes));
  await until(() => expect(b.heard).toEqual([`${a.id} 3325`]));
});

test('a forbidden subject is named', async () => {
  const server = await ownNats('authorization { users: [{ user: u, password: p, permissions: { subscribe: "x" } }] }');
  await expect(natsTransport(await open(server, { user: 'u', pass: 'p' }), { id: 'a' })).rejects.toThrow(/^FORBIDDEN/);
});

test('garbage is counted, a goodbye arrives, and a closed connection throws nothing', async () => {
  const client = await open(shared);
  const [a, orphan] = [
    watch(await natsTransport(client, { id: 'a' })),
    watch(await natsTransport(client, { id: 'c' })),
  ];
  const b = await join(shared, 'b');
  client.publish('covey.node.b', 'garbage');
  a.send('b', bytes('goodbye'));
  await a.close();
  await client.close();
  await until(() => expect(b.heard).toEqual(['a goodbye']));
  expect(b.stats().rejected).toBe(1);
  for (let i = 0; i < 2; i++) orphan.send('b', bytes('lost'));
  expect([orphan.stats().framesDropped, orphan.problems]).toEqual([2, [expect.stringMatching(/^UNAVAILABLE/)]]);
  await expect(natsTransport(client, { id: 'a' })).rejects.toThrow(/^UNAVAILABLE/);
  await expect(natsTransport(client, { id: 'a', prefix: 'covey.*' })).rejects.toThrow(/prefix must be/);
});

const permitting = (permissions) =>
  `authorization { users: [{ user: u, password: p, permissions: { ${permissions} } }, { user: admin, password: p }] }`;

async function reload(server, config) {
  const reloads = () => server.log().split('Reloaded server configuration').length;
  const before = reloads();
  await writeFile(joinPath(shared.folder, 'other.conf'), `max_connections: 100\n${config}`);
  process.kill(server.pid, 'SIGHUP');
  await until(() => expect(reloads()).toBeGreaterThan(before));
}

test("a refused publish is reported once, and the application's own refusals are not", async () => {
  const server = await ownNats(permitting('publish: "orders.>"'));
  const client = await open(server, { user: 'u', pass: 'p' });
  const a = watch(await natsTransport(client, { id: 'a', clock: handClock() }));
  client.publish('invoices', 'not ours');
  for (let i = 0; i < 3; i++) a.send('b', bytes('denied'));
  await until(() => expect(a.stats().framesDropped).toBe(3));
  expect(a.problems).toEqual([expect.stringMatching(/^FORBIDDEN.*publish to covey\.node\.b/)]);
  await a.close();
  expect(client.protocol.listeners).toEqual([]);
});

test('a subject that is taken away is reported once, and heard again when it is given back', async () => {
  const [clock, server] = [handClock(), await ownNats(permitting('subscribe: ">"'))];
  const a = watch(await natsTransport(await open(server, { user: 'admin', pass: 'p' }), { id: 'a' }));
  const b = watch(await natsTransport(await open(server, { user: 'u', pass: 'p' }), { id: 'b', clock }));
  const refusals = () => b.problems.filter((text) => text.startsWith('FORBIDDEN'));
  await reload(server, permitting('subscribe: "x"'));
  await beatUntil(clock, () => expect(server.log().split('Subscription Violation').length).toBeGreaterThan(2));
  await reload(server, permitting('subscribe: ">"'));
  await beatUntil(clock, () => {
    a.send('b', bytes('again'));
    expect(b.heard).toContain('a again');
  });
  expect(refusals()).toHaveLength(1);
});

test("a subscription over the server's limit is refused", async () => {
  const client = await open(await ownNats('max_subscriptions: 1'));
  client.subscribe('taken');
  await expect(natsTransport(client, { id: 'a' })).rejects.toThrow(/^FORBIDDEN.*maximum subscriptions/);
});

test('a connection that falls silent is reported, and made again', async () => {
  const [clock, wire] = [handClock(), await tap(() => shared.port)];
  const client = await open({ host: shared.host, port: wire.port }, { ignoreClusterUpdates: true });
  const [a, b] = [await join(shared, 'a'), watch(await natsTransport(client, { id: 'b', clock }))];
  wire.freeze();
  clock.advance(10_000);
  expect(b.problems).toEqual([expect.stringMatching(/^UNAVAILABLE: NATS has not answered/)]);
  await reaches(a, b, 'again');
});

test('a silent connection that would never be made again is reported, and left open', async () => {
  const [clock, server] = [handClock(), await ownNats()];
  const client = await open(server, { reconnect: false });
  const [a, b] = [await join(server, 'a'), watch(await natsTransport(client, { id: 'b', clock }))];
  process.kill(server.pid, 'SIGSTOP');
  clock.advance(10_000);
  process.kill(server.pid, 'SIGCONT');
  expect(b.problems).toEqual([expect.stringMatching(/^UNAVAILABLE: NATS has not answered/)]);
  await reaches(a, b, 'again');
});

test('credentials that are withdrawn are blamed', async () => {
  const server = await ownNats(permitting('subscribe: ">"'));
  const a = watch(await natsTransport(await open(server, { user: 'u', pass: 'p' }), { id: 'a', clock: handClock() }));
  await reload(server, 'authorization { users: [{ user: admin, password: p }] }');
  await until(() => expect(a.problems).toContainEqual(expect.stringMatching(/^FORBIDDEN.*credentials/)));
});
