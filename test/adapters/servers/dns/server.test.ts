import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { connect } from 'node:net';
import { createActiveNode, memoryNetwork } from 'covey-cache';
import { dnsBack, dnsFront, dnsProtocol } from 'covey-cache/dns';
import dnsPacket from 'dns-packet';
import { expect, onTestFinished, test, vi } from 'vitest';
import { framed, messagesOf } from '../../../../src/adapters/servers/dns/stream.js';
import { address, query } from './packets.js';

const HOST = '127.0.0.1';

async function udpSocket() {
  const socket = createSocket('udp4').bind(0, HOST);
  await once(socket, 'listening');
  onTestFinished(() => void socket.close());
  return socket;
}

function answerTo(message) {
  const { id, questions } = dnsPacket.decode(message);
  return dnsPacket.encode({ type: 'response', id, questions, answers: [address(questions[0].name)] });
}

/** A client, `dnsFront`, a node, `dnsBack`, and an upstream that sends what `server.answers` makes of each message. */
async function path(timeoutMs = 20_000) {
  const server = { seen: [], answers: (message) => [answerTo(message)] };
  const [socket, client] = [await udpSocket(), await udpSocket()];
  socket.on('message', async (message, sender) => {
    server.seen.push(message);
    for (const answer of await server.answers(message)) socket.send(answer, sender.port, HOST);
  });
  const serve = dnsBack({ host: HOST, port: socket.address().port, timeoutMs });
  const transport = memoryNetwork().transport('dns');
  const node = createActiveNode({ transport, protocol: dnsProtocol, serve, freshness: 'eventual' });
  const errors = [];
  const front = await dnsFront({ node, server: 'dns', onError: (error) => errors.push(error) });
  onTestFinished(async () => void (await Promise.all([front.close(), node.close()])));
  const send = (message) => client.send(message, front.port, HOST);
  const exchange = async (message) => {
    send(message);
    return (await once(client, 'message'))[0];
  };
  return { server, front, errors, send, exchange, ask: async (message) => dnsPacket.decode(await exchange(message)) };
}

test('dnsFront listens on loopback, and one answer serves UDP and pipelined TCP', async () => {
  const { server, front, ask } = await path();
  expect(front.host).toBe(HOST);
  expect((await ask(query('a.test'))).answers).toHaveLength(1);
  const socket = connect(front.port, HOST);
  socket.end(Buffer.concat([framed(query('A.test', { id: 2 })), framed(query('a.TEST', { id: 3 }))]));
  const answered = [];
  for await (const message of messagesOf(socket)) answered.push(dnsPacket.decode(message));
  expect(answered.map(({ id, questions }) => `${id} ${questions[0].name}`)).toEqual(['2 A.test', '3 a.TEST']);
  expect(server.seen).toHaveLength(1);
});

test('over TCP a slow query holds up no other, and updates keep their order', async () => {
  const [asked, release] = [[], new Map()];
  const request = (_, { message }) => {
    const id = message.readUInt16BE(0);
    asked.push(id);
    return new Promise((resolve) => release.set(id, () => resolve(answerTo(message))));
  };
  const front = await dnsFront({ node: { request }, server: 'dns' });
  onTestFinished(() => front.close());
  const socket = connect(front.port, HOST);
  const ids = Array.from({ length: 70 }, (_, id) => id);
  socket.end(Buffer.concat(ids.map((id) => framed(query('a.test', { id, flags: id < 2 ? 5 << 11 : 0 })))));
  const responses = messagesOf(socket);
  const finish = async (id) => {
    await vi.waitFor(() => release.get(id)(), { timeout: 20_000, interval: 1 });
    expect((await responses.next()).value.readUInt16BE(0)).toBe(id);
  };
  await finish(63);
  await finish(64);
  expect([asked.includes(1), asked.includes(66)]).toEqual([false, false]);
  for (const id of ids.filter((id) => id !== 63 && id !== 64)) await finish(id);
  expect((await responses.next()).done).toBe(true);
});

test('bad messages get the right code or none, and do not reach the server', async () => {
  const { server, send, ask } = await path();
  send(Buffer.of(1, 2, 3));
  send(answerTo(query('a.test')));
  expect(await ask(query('a.test', { id: 5 }).subarray(0, 15))).toMatchObject({ id: 5, rcode: 'FORMERR' });
  expect((await ask(query('a.test', { questions: [] }))).rcode).toBe('FORMERR');
  expect((await ask(query('a.test', { questions: [{ name: 'test', type: 'AXFR' }] }))).rcode).toBe('NOTIMP');
  expect(server.seen).toEqual([]);
});

test('a server that is silent or talks nonsense gives SERVFAIL, which is not cached', async () => {
  const { server, errors, ask } = await path(1000);
  server.answers = (message) => [Buffer.of(0), answerTo(query('other.test', { id: message.readUInt16BE(0) }))];
  expect(await ask(query('a.test'))).toMatchObject({ rcode: 'SERVFAIL', questions: [{ name: 'a.test' }] });
  expect(errors[0].message).toMatch(/TIMEOUT.*gave no valid answer/);
  server.answers = (message) => [answerTo(message)];
  expect((await ask(query('a.test'))).rcode).toBe('NOERROR');
});

test('a signed query and its response pass byte for byte, every time', async () => {
  const { server, exchange } = await path();
  const signed = query('A.test', { additionals: [{ type: 'TSIG', name: 'key', data: Buffer.alloc(30, 7) }] });
  expect([await exchange(signed), await exchange(signed)]).toEqual([answerTo(signed), answerTo(signed)]);
  expect(server.seen).toEqual([signed, signed]);
});

test('an update that an impatient client repeats reaches the server once', async () => {
  const { server, send, ask } = await path();
  const update = query('', { flags: 5 << 11, questions: [{ name: 'test', type: 'SOA' }] });
  server.answers = (message) => (message.equals(update) ? [] : [answerTo(message)]);
  send(update);
  await vi.waitFor(() => expect(server.seen).toHaveLength(1), 20_000);
  send(update);
  await ask(query('a.test'));
  expect(server.seen.filter((message) => message.equals(update))).toHaveLength(1);
});

test('bad options and a taken port are clear errors', async () => {
  const { front } = await path();
  const node = { request: async () => new Uint8Array() };
  expect(() => dnsBack({ host: 'ns.test' })).toThrow(/host must be an IP address/);
  await expect(dnsFront({ node: {}, server: 's' })).rejects.toThrow(/node must be an object with the methods request/);
  await expect(dnsFront({ node, server: 's', port: front.port })).rejects.toThrow(/could not listen for DNS/);
});

test.each([undefined, null, 'text', {}])('the request %j is refused with a CoveyError', async (request) => {
  expect([dnsProtocol.reads(request), dnsProtocol.changes(request)]).toEqual([undefined, []]);
  await expect(dnsBack({ host: '127.0.0.1', port: 1 })(request)).rejects.toThrow(/INVALID_ARGUMENT: .*DNS message/);
});
