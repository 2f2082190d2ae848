import { connect } from 'node:tls';
import { afterAll, expect, test } from 'vitest';
import { tcpTransport } from '../../src/adapters/transports/tcp/index.js';
import { bytes, conforms, handClock, reaches, until, watch } from '../support/transport-rig.js';
import { authority } from './certificates.js';

const [ours, theirs] = [authority(), authority()];
afterAll(() => [ours.remove(), theirs.remove()]);
const tls = ours.issue('node');
const open = async (options) => watch(await tcpTransport(options));

conforms('TCP with mutual TLS', () => tcpTransport({ tls }));

test.each([
  ['a dialler of another authority', { tls: { ...theirs.issue('a'), ca: ours.ca } }, { tls }, 1, /^FORBIDDEN: TLS/],
  ['an acceptor of another authority', { tls }, { tls: { ...theirs.issue('b'), ca: ours.ca } }, 0, /^FORBIDDEN: TLS/],
  ['an acceptor certified for another host', { tls }, { tls: ours.issue('c', 'DNS:other') }, 0, /ALTNAME/],
  ['a dialler without TLS', {}, { tls }, 1, /^FORBIDDEN: TLS/],
  ['an acceptor without TLS', { tls }, {}, 1, /both sides use tls/],
  ['a good certificate with a wrong secret', { tls, secret: 'x' }, { tls, secret: 'y' }, 0, /same secret/],
])('%s gets nothing, and the side that knows says why', async (_, dialler, acceptor, knowing, message) => {
  const sides = [await open(dialler), await open(acceptor)];
  sides[0].send(sides[1].id, bytes('private'));
  await until(() => expect(sides[knowing].problems[0]).toMatch(message));
  await until(() => expect(sides[0].stats().framesDropped).toBe(1));
  expect(sides[1].heard).toEqual([]);
});

test('a caller without a certificate is turned away', async () => {
  const b = await open({ tls });
  const socket = connect({ host: '127.0.0.1', port: Number(b.id.split(':')[1]), ca: ours.ca }).on('error', () => {});
  await new Promise((resolve) => socket.resume().once('close', resolve));
  await until(() => expect(b.problems).toEqual([expect.stringMatching(/^FORBIDDEN.*CERTIFICATE/)]));
});

test('servername lets one certificate serve every node', async () => {
  const shared = { ...ours.issue('fleet', 'DNS:fleet'), servername: 'fleet' };
  await reaches(await open({ tls: shared }), await open({ tls: shared }), 'hello');
});

test('the handshake timer ends with the handshake', async () => {
  const clock = handClock();
  const [a, b] = [await open({ tls, clock }), await open({ tls, clock })];
  await reaches(a, b, 'before');
  clock.advance(6000);
  await reaches(a, b, 'after');
  expect([...a.problems, ...b.problems]).toEqual([]);
});
