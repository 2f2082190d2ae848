import { once } from 'node:events';
import { createServer } from 'node:http';
import { webSocketRelay, webSocketTransport } from 'covey-cache/websocket';
import { afterAll, expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { wrap } from '../../../src/adapters/transports/envelope.js';
import { bytes, conforms, handClock, reaches, serve, tap, until, watch } from '../../support/transport-rig.js';

const token = 'a long and random text';
const urlOf = ({ port }) => `ws://127.0.0.1:${port}`;
const dial = (relay, id, options = {}) => webSocketTransport({ url: urlOf(relay), id, token, WebSocket, ...options });
const join = async (relay, id, options = {}) => watch(await dial(relay, id, options));

async function start(options = {}) {
  const relay = await webSocketRelay({ WebSocketServer, token, ...options });
  onTestFinished(() => relay.close());
  const problems: string[] = [];
  return Object.assign(
    relay.on('problem', (error) => problems.push(error.message)),
    { problems },
  );
}

/** A bare client of version 1. */
async function bare(relay, id?: string) {
  const socket = new WebSocket(urlOf(relay)).on('error', () => {});
  onTestFinished(() => socket.terminate());
  await once(socket, 'open');
  if (id === undefined) return socket;
  socket.send(`{"covey":1,"id":"${id}","token":"${token}"}`);
  expect(`${(await once(socket, 'message'))[0]}`).toBe('{"covey":1}');
  return socket;
}

const shared = await webSocketRelay({ WebSocketServer, token });
afterAll(() => shared.close());
conforms('WebSocket', (id) => dial(shared, id));

test('a wrong or missing token gets nothing, and does not oust the client that has the id', async () => {
  const relay = await start();
  const [a, b] = [await join(relay, 'a'), await join(relay, 'b')];
  for (const token of ['wrong', undefined]) await expect(dial(relay, 'a', { token })).rejects.toThrow(/^FORBIDDEN/);
  expect(relay.problems).toEqual(Array(2).fill(expect.stringMatching(/"a" was not admitted/)));
  await reaches(b, a, 'still here');
  expect(a.problems).toEqual([]);
});

test('authorize ties a token to an id, and only true admits', async () => {
  const authorize = async ({ id, token, headers }) => {
    if (id === 'broken') throw new Error('no database');
    return id === 'truthy' ? 'yes' : token === `for ${id}` && headers.upgrade === 'websocket';
  };
  const relay = await start({ token: undefined, authorize });
  await join(relay, 'a', { token: async () => 'for a' });
  for (const id of ['b', 'truthy']) await expect(dial(relay, id, { token: 'for a' })).rejects.toThrow(/^FORBIDDEN/);
  await join(relay, 'broken');
  expect(relay.problems.join()).toMatch(/authorize failed for "broken" \(no database\)/);
  expect(relay.stats().clients).toBe(1);
});

test('clients outlive a relay, may start without one, and ask for a fresh token', async () => {
  const first = await start();
  const { port } = first;
  let asked = 0;
  const a = await join({ port }, 'a', { token: () => ++asked && token });
  await first.close();
  const b = await join({ port }, 'b');
  await start({ port });
  await reaches(a, b, 'again');
  expect(asked).toBe(2);
});

test('each side gives up a connection that falls silent', async () => {
  const clock = handClock();
  const relay = await start({ clock });
  const wire = await tap(() => relay.port);
  const a = await join(wire, 'a', { clock });
  wire.freeze();
  clock.advance(15_000);
  expect([relay.stats().clients, a.problems]).toEqual([0, [expect.stringMatching(/fell silent/)]]);
  a.send('b', bytes('queued'));
  const b = await join(relay, 'b');
  clock.advance(1000);
  await until(() => expect(b.heard).toEqual(['a queued']));
});

test('heartbeats keep a quiet connection open, but not that of a caller who never greets', async () => {
  const clock = handClock();
  const relay = await start({ clock });
  const [a, stranger] = [await join(relay, 'a', { clock }), await bare(relay)];
  for (let beat = 0; beat < 10; beat++) {
    clock.advance(5000);
    for (let turn = 0; turn < 4; turn++) await new Promise(setImmediate);
  }
  await until(() => expect(stranger.readyState).toBe(WebSocket.CLOSED));
  expect([relay.stats().clients, a.problems]).toEqual([1, []]);
});

test('a second client of one id takes over, and the first is told', async () => {
  const relay = await start();
  const first = await join(relay, 'a', { clock: handClock() });
  await reaches(await join(relay, 'b'), await join(relay, 'a'), 'to the second');
  await until(() => expect(first.problems).toEqual([expect.stringMatching(/^CONFLICT/)]));
  expect(first.heard).toEqual([]);
});

test('garbage, early frames and oversized frames are counted, and stop nothing', async () => {
  const relay = await start();
  const a = await join(relay, 'a');
  const inputs = [
    [undefined, 'not JSON'],
    [undefined, wrap('a', bytes('unauthenticated'))],
    ['x', Uint8Array.of(9, 9)],
    ['x', wrap('a', new Uint8Array(2 ** 21))],
  ];
  for (const [id, input] of inputs) {
    const socket = await bare(relay, id);
    socket.send(input);
    await new Promise((resolve) => socket.once('close', resolve));
  }
  expect([relay.stats().rejected, a.heard]).toEqual([inputs.length, []]);
  await reaches(await join(relay, 'b'), a, 'after');
});

test('a client that does not read costs the relay bounded memory, and a slow relay costs a client the same', async () => {
  const relay = await start();
  (await bare(relay, 'slow')).pause();
  const a = await join(relay, 'a');
  const frame = new Uint8Array(2 ** 20);
  for (let i = 0; i < 50; i++) a.send('slow', frame);
  expect(a.stats().framesDropped).toBeGreaterThan(20);
  expect(a.problems).toEqual([expect.stringMatching(/^OVERLOADED/)]);
  await until(() => {
    a.send('slow', frame);
    expect(relay.problems).toEqual([expect.stringMatching(/^OVERLOADED/)]);
  });
  expect(relay.stats().framesSent).toBeLessThan(30);
});

test('maxClients holds', async () => {
  const relay = await start({ maxClients: 1 });
  await join(relay, 'a');
  await join(relay, 'b');
  expect([relay.stats().clients, relay.problems[0]]).toEqual([1, expect.stringMatching(/Raise maxClients/)]);
});

test("the relay can share the application's server, and a frame sent just before close arrives", async () => {
  const server = createServer((_, response) => response.end('app')).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const relay = await start({ server, path: '/covey' });
  const url = `${urlOf(relay)}/covey`;
  const [a, b] = [await join(relay, 'a', { url }), await join(relay, 'b', { url })];
  a.send('b', bytes('goodbye'));
  await a.close();
  await until(() => expect(b.heard).toEqual(['a goodbye']));
  await relay.close();
  expect(await (await fetch(`http://127.0.0.1:${server.address().port}`)).text()).toBe('app');
});

test("relays leave the application's own WebSocket endpoints alone, and refuse a path that nobody serves", async () => {
  const server = createServer().listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const [one, two] = [await start({ server, path: '/one' }), await start({ server, path: '/two' })];
  for (const path of ['/one', '/two?x=1']) await join(one, 'a', { url: urlOf(one) + path });
  expect([one.stats().clients, two.stats().clients]).toEqual([1, 1]);
  const astray = await join(one, 'astray', { url: `${urlOf(one)}/chat` });
  await until(() => expect(astray.problems[0]).toMatch(/HTTP 400.*relay's path/));
  await astray.close();

  const chat = new WebSocketServer({ noServer: true });
  server.on('upgrade', (request, socket, head) => chat.handleUpgrade(request, socket, head, (peer) => peer.send('hi')));
  const socket = new WebSocket(`${urlOf(one)}/chat`);
  onTestFinished(() => socket.terminate());
  expect(`${(await once(socket, 'message'))[0]}`).toBe('hi');
  await Promise.all([one.close(), two.close()]);
  expect(server.listenerCount('upgrade')).toBe(1);
});

test('a refusal by a proxy is named, and the client keeps trying', async () => {
  const proxy = await serve((socket) => socket.end('HTTP/1.1 403 Forbidden\r\n\r\n'));
  const a = await join(proxy, 'a');
  await until(() => expect(a.problems[1]).toMatch(/^FORBIDDEN.*HTTP 403/));
});

test('trouble that nobody listens for is printed once, also by a relay', async () => {
  const printed = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => printed.mockRestore());
  const down = await serve((socket) => socket.destroy());
  const heeded = await join(down, 'heeded');
  const unheeded = await dial(down, 'unheeded');
  onTestFinished(() => unheeded.close());
  await until(() => expect(heeded.problems.length).toBeGreaterThan(3));
  for (let i = 0; i < 2; i++) await expect(dial(shared, 'a', { token: 'wrong' })).rejects.toThrow(/^FORBIDDEN/);
  await until(() =>
    expect(printed.mock.calls.map(([text]) => text)).toEqual([
      expect.stringMatching(/out of reach.*the transport "unheeded"/),
      expect.stringMatching(/was not admitted.*From the relay/),
    ]),
  );
});

test('bad options are named', async () => {
  await expect(webSocketRelay({ WebSocketServer })).rejects.toThrow(/either token or authorize/);
  await expect(webSocketRelay({ token })).rejects.toThrow(/WebSocketServer must be/);
  await expect(webSocketRelay({ WebSocketServer, token, port: shared.port })).rejects.toThrow(/cannot listen/);
  await expect(dial(shared, 'a', { url: 'localhost:80' })).rejects.toThrow(/begins with ws:/);
  await expect(dial(shared, 'a', { WebSocket: null })).rejects.toThrow(/no WebSocket class/);

  class NeverOpens {
    constructor() {
      throw new Error('tried to connect');
    }
  }
  const remote = { url: 'ws://relay.invalid', WebSocket: NeverOpens };
  await expect(dial(shared, 'a', remote)).rejects.toThrow(/unencrypted/);
  await expect(dial(shared, 'a', { ...remote, allowPlaintext: true })).rejects.toThrow(/tried to connect/);
});
