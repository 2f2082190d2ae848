import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { networkInterfaces } from 'node:os';
import { promisify } from 'node:util';
import { describe, expect, onTestFinished, test } from 'vitest';
import { type TcpOptions, tcpTransport } from '../../../src/adapters/transports/tcp/index.js';
import { headerOf, recordOf } from '../../../src/adapters/transports/tcp/records.js';
import { bytes, conforms, handClock, reaches, serve, tap, until, watch } from '../../support/transport-rig.js';

const secret = 'a long and random text';
const open = async (options: TcpOptions = {}) => watch(await tcpTransport(options));
const portOf = ({ id }) => Number(id.split(':').at(-1));

async function call(transport) {
  const socket = connect(portOf(transport), '127.0.0.1').on('error', () => {});
  onTestFinished(() => void socket.destroy());
  await once(socket, 'connect');
  return Object.assign(socket.resume(), { gone: new Promise((resolve) => socket.once('close', resolve)) });
}

/** A transport that its peers reach through a tap. */
async function tapped(options: TcpOptions = {}) {
  const placeholder = await tcpTransport();
  const port = portOf(placeholder);
  const wire = await tap(() => port);
  await placeholder.close();
  return [await open({ ...options, port, advertise: wire.id }), wire] as const;
}

conforms('TCP', () => tcpTransport({ secret }));

describe('connections', () => {
  test('frames sent while dialling arrive in order, and the reply needs no dial', async () => {
    const decoy = await serve(() => {});
    const [script, member] = [await open({ advertise: decoy.id }), await open()];
    for (const text of ['1', '', '3']) script.send(member.id, bytes(text));
    await until(() => expect(member.heard).toEqual([`${decoy.id} 1`, `${decoy.id} `, `${decoy.id} 3`]));
    member.send(script.id, bytes('reply'));
    await until(() => expect(script.heard).toEqual([`${member.id} reply`]));
    expect(decoy.sockets).toEqual([]);
    expect(script.stats()).toEqual({ framesSent: 3, framesReceived: 1, framesDropped: 0, rejected: 0 });
  });

  test('two nodes that dial each other at once lose nothing', async () => {
    const [a, b] = [await open(), await open()];
    for (let i = 0; i < 20; i++) {
      a.send(b.id, bytes(`${i}`));
      b.send(a.id, bytes(`${i}`));
      await new Promise(setImmediate);
    }
    await until(() => expect([a.heard.length, b.heard.length]).toEqual([20, 20]));
  });

  test('a peer that restarts is reached again', async () => {
    const [a, b] = [await open(), await open()];
    await reaches(a, b, 'before');
    await b.close();
    await until(() => {
      a.send(b.id, bytes('lost'));
      expect(a.problems.join()).toMatch(/UNAVAILABLE.*ECONNREFUSED/);
    });
    await reaches(a, await open({ port: portOf(b) }), 'after');
  });

  test('a failed dial is repeated only after a pause, and only if there is something to send', async () => {
    const clock = handClock();
    const [a, rude] = [await open({ clock }), await serve((socket) => socket.destroy())];
    a.send(rude.id, bytes('first'));
    await until(() => expect(a.stats().framesDropped).toBe(1));
    for (let i = 0; i < 10; i++) a.send(rude.id, bytes('later'));
    await reaches(a, await open(), 'meanwhile');
    expect(rude.sockets.length).toBe(1);
    clock.advance(25);
    await until(() => expect(a.stats().framesDropped).toBe(11));
    clock.advance(1000);
    await reaches(a, await open(), 'meanwhile');
    expect(rude.sockets.length).toBe(2);
  });

  test('a connection that falls silent is replaced', async () => {
    const clock = handClock();
    const [a, [b, wire]] = [await open({ clock }), await tapped()];
    await reaches(a, b, 'before');
    wire.freeze();
    clock.advance(13_000);
    expect(a.problems).toEqual([expect.stringMatching(/has been silent/)]);
    await reaches(a, b, 'after');
  });

  test('heartbeats keep a quiet connection open, until it has carried nothing for five minutes', async () => {
    const clock = handClock();
    const [a, [b, wire]] = [await open({ clock }), await tapped({ clock })];
    await reaches(a, b, 'hello');
    let heartbeats = 0;
    while (!wire.sockets[0].destroyed && heartbeats++ < 200) {
      clock.advance(2000);
      for (let turn = 0; turn < 4; turn++) await new Promise(setImmediate);
    }
    expect(heartbeats).toBeGreaterThanOrEqual(150);
    expect(heartbeats).toBeLessThan(160);
    expect([...a.problems, ...b.problems]).toEqual([]);
  });

  const hasIPv6 = Object.values(networkInterfaces()).some((list) => list?.some(({ address }) => address === '::1'));
  test.runIf(hasIPv6)('IPv6', async () => {
    const [a, b] = [await open({ host: '::1' }), await open({ host: '[::1]' })];
    expect(b.id).toMatch(/^\[::1\]:\d+$/);
    await reaches(a, b, 'six');
  });

  test('a host name is kept in the id', async () => {
    const b = await open({ host: 'localhost' });
    expect(b.id).toMatch(/^localhost:\d+$/);
    await reaches(await open(), b, 'named');
  });
});

describe('closing', () => {
  test('frames sent just before close arrive, even if the dial has only begun', async () => {
    const [a, b] = [await open(), await open()];
    a.send(b.id, new Uint8Array(a.maxFrameBytes));
    a.send(b.id, bytes('goodbye'));
    await a.close();
    a.send(b.id, bytes('too late'));
    await until(() => expect(b.heard).toEqual([`${a.id} ${a.maxFrameBytes}`, `${a.id} goodbye`]));
    expect(a.stats().framesDropped).toBe(1);
  });

  test('a peer that does not answer cannot hold up close', async () => {
    const [a, mute] = [await open({ clock: handClock() }), await serve((socket) => socket.resume())];
    a.send(mute.id, bytes('goodbye'));
    await a.close();
    await until(() => expect(mute.sockets[0].destroyed).toBe(true));
  });

  test('a process warns once of a wrong secret that nobody listens for, and ends when it has closed', async () => {
    const b = await open({ secret });
    const program = `
      import { tcpTransport } from './src/adapters/transports/tcp/index.ts';
      const a = await tcpTransport({ secret: 'wrong' });
      const timer = setInterval(() => {
        a.send('${b.id}', Uint8Array.of(1));
        if (a.stats().rejected >= 2) a.close(), clearInterval(timer);
      }, 5);`;
    const { stderr } = await promisify(execFile)(process.execPath, [
      '--import=tsx',
      '--input-type=module',
      '-e',
      program,
    ]);
    expect(stderr.match(/CoveyWarning: FORBIDDEN: .* does not share/g)).toHaveLength(1);
  });
});

describe('authentication', () => {
  test.each([
    [secret, 'another'],
    [secret, undefined],
    [undefined, secret],
  ])('secrets %j and %j: nothing passes, and both sides say why', async (first, second) => {
    const [a, b] = [await open({ secret: first }), await open({ secret: second })];
    a.send(b.id, bytes('private'));
    for (const side of [a, b]) {
      await until(() => expect(side.problems).toEqual([expect.stringMatching(/^FORBIDDEN.*same secret/)]));
      expect([side.heard, side.stats().rejected]).toEqual([[], 1]);
    }
  });

  test('the secret is never on the wire', async () => {
    const [a, [b, wire]] = [await open({ secret }), await tapped({ secret })];
    await reaches(a, b, 'visible');
    expect(wire.traffic().includes('visible')).toBe(true);
    expect(wire.traffic().includes(secret)).toBe(false);
  });

  test('a connection that is forwarded to a node of another id is refused', async () => {
    const [a, b] = [await open({ secret }), await open({ secret })];
    const forwarder = await tap(() => portOf(b));
    a.send(forwarder.id, bytes('private'));
    await until(() => expect(a.problems.join()).toContain(`dialled "${forwarder.id}" and reached "${b.id}"`));
    expect(forwarder.traffic().includes('private')).toBe(false);
  });

  test.each([
    [{ host: '0.0.0.0' }, /beyond loopback.*Set secret or tls/],
    [{ host: '::' }, /beyond loopback/],
    [{ host: '0.0.0.0', secret }, /Set advertise/],
    [{ advertise: 'no port' }, /advertise must be/],
    [{ advertise: '0.0.0.0:7400' }, /advertise must be/],
    [{ secret: '' }, /secret must be/],
    [{ secret: 123456 }, /secret must be a string of 1 to 8192 characters\.$/],
    [{ port: '7400' }, /port must be/],
    [{ secrets: 'x' }, /no option "secrets"/],
    [{ tls: {} }, /needs key and cert/],
    [{ tls: { key: 'k', cert: 'c' } }, /needs ca/],
    [{ tls: { key: 'k', cert: 'c', ca: 'a', rejectUnauthorized: false } }, /must be true/],
    [{ tls: { key: 'key.pem', cert: 'cert.pem', ca: 'ca.pem' } }, /not their paths/],
  ])('%j is refused', async (options, message) => {
    await expect(tcpTransport(options)).rejects.toMatchObject({
      code: 'INVALID_ARGUMENT',
      message: expect.stringMatching(message),
    });
  });

  test('a port in use is named', async () => {
    const a = await open();
    await expect(tcpTransport({ port: portOf(a) })).rejects.toThrow(`UNAVAILABLE: cannot listen on ${a.id}`);
  });
});

describe('limits', () => {
  test('garbage is dropped and counted, and stops nothing', async () => {
    const [a, b] = [await open(), await open()];
    await reaches(a, b, 'before');
    const records = ['', 'null', '{"covey":0}', '{"__proto__":{"covey":1}}', '['.repeat(4000)];
    const garbage = ['GET / HTTP/1.1\r\n\r\n', headerOf(2 ** 31), ...records.map((text) => recordOf(bytes(text)))];
    for (const input of garbage) {
      const socket = await call(b);
      socket.write(input);
      await socket.gone;
      expect(socket.bytesRead).toBe(0);
    }
    expect(b.stats().rejected).toBe(garbage.length);
    expect(b.problems).toEqual(garbage.map(() => expect.stringMatching(/^CORRUPT: 127.0.0.1:\d+/)));
    await reaches(a, b, 'after');
  });

  test('a frame over the limit is neither sent nor accepted', async () => {
    const [a, [b, wire]] = [await open(), await tapped()];
    a.send(b.id, new Uint8Array(a.maxFrameBytes + 1));
    expect(a.problems).toEqual([expect.stringMatching(/^TOO_LARGE/)]);
    await reaches(a, b, 'before');
    wire.pairs[0][1].write(headerOf(a.maxFrameBytes + 1));
    await until(() => expect(b.problems).toEqual([expect.stringMatching(/^CORRUPT.*more than 1048576 bytes/)]));
    await reaches(a, b, 'after');
  });

  test('an id that is no address is reported, not thrown', async () => {
    const a = await open();
    for (const id of ['node-2', '', 'x'.repeat(300), undefined]) a.send(id, bytes('x'));
    expect(a.problems).toEqual(Array(4).fill(expect.stringMatching(/^INVALID_ARGUMENT/)));
    expect(a.stats().framesDropped).toBe(4);
  });

  test('a handshake has five seconds, on either side', async () => {
    const clock = handClock();
    const [a, mute] = [await open({ clock }), await serve(() => {})];
    const caller = await call(a);
    await reaches(await open(), a, 'accepted after the caller');
    a.send(mute.id, bytes('x'));
    clock.advance(5000);
    await caller.gone;
    expect(a.problems).toEqual(Array(2).fill(expect.stringMatching(/did not complete a handshake within 5000 ms/)));
  });

  test('callers who say nothing are limited in number, and keep no peer out', async () => {
    const b = await open({ clock: handClock() });
    const callers = [];
    for (let i = 0; i < 256; i++) callers.push(await call(b));
    await reaches(await open(), b, 'admitted');
    await callers[0].gone;
    expect(b.problems).toEqual([expect.stringMatching(/^OVERLOADED/)]);
  });

  test('maxPeers holds, and a peer that has left makes room', async () => {
    const clock = handClock();
    const [hub, a, b] = [await open({ maxPeers: 1, clock }), await open(), await open()];
    await reaches(a, hub, 'first');
    b.send(hub.id, bytes('second'));
    await until(() => expect(hub.problems.join()).toMatch(/Raise maxPeers/));
    expect(hub.heard).not.toContain(`${b.id} second`);
    await a.close();
    await until(() => {
      clock.advance(2000);
      b.send(hub.id, bytes('third'));
      expect(hub.heard).toContain(`${b.id} third`);
    });
  });

  test('a peer that does not read costs bounded memory, and gets what was kept once it reads', async () => {
    const [a, b] = [await open(), await open()];
    await reaches(a, b, 'hello');
    const frame = new Uint8Array(2 ** 19);
    for (let i = 0; i < 200; i++) a.send(b.id, frame);
    const kept = 200 - a.stats().framesDropped;
    expect(kept).toBeLessThan(60);
    expect(a.problems).toEqual([expect.stringMatching(/^OVERLOADED/)]);
    await until(() => expect(b.heard.filter((line) => line.endsWith(` ${frame.length}`))).toHaveLength(kept));
  });
});
