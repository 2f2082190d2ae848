import { generateKeyPairSync, X509Certificate } from 'node:crypto';
import { connect } from 'node:tls';
import { afterAll, expect, onTestFinished, test, vi } from 'vitest';
import { rotateCredentials, tcpTransport } from '../../src/adapters/transports/tcp/index.js';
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

test('a caller without a certificate is turned away when it resumes its session, too', async () => {
  const b = await open({ tls });
  let session;
  for (const round of [1, 2, 3]) {
    const socket = connect({ host: '127.0.0.1', port: Number(b.id.split(':')[1]), ca: ours.ca, session });
    socket
      .on('error', () => {})
      .on('session', (ticket) => {
        session = ticket;
      });
    await new Promise((resolve) => socket.resume().once('close', resolve));
    await until(() => expect(b.problems).toEqual(Array(round).fill(expect.stringMatching(/^FORBIDDEN.*CERTIFICATE/))));
  }
});

test('an error names the certificate, on the side that refuses it and on the side that showed it', async () => {
  const foreign = { ...theirs.issue('web-7'), ca: ours.ca };
  const { serialNumber, validTo } = new X509Certificate(foreign.cert);
  const named = expect.stringMatching(
    new RegExp(`certificate.* "web-7" .*127.0.0.1.*${serialNumber}.*"ca".*${validTo}`),
  );
  const [stranger, acceptor, dialler] = [await open({ tls: foreign }), await open({ tls }), await open({ tls })];
  stranger.send(acceptor.id, bytes('private'));
  await until(() => expect([acceptor.problems, stranger.problems]).toEqual([[named], [named]]));
  dialler.send(stranger.id, bytes('private'));
  await until(() => expect(dialler.problems).toEqual([named]));
});

test('a fleet moves to another authority one node at a time, and then refuses the old one', async () => {
  const [a, b, left] = [await open({ tls }), await open({ tls }), await open({ tls })];
  await reaches(left, a, 'before');
  const [both, next] = [[ours.ca, theirs.ca], theirs.issue('next')];
  for (const [step, material] of [{ ...tls, ca: both }, { ...next, ca: both }, next].entries()) {
    for (const [node, other] of [
      [a, b],
      [b, a],
    ]) {
      rotateCredentials(node, { tls: material });
      await reaches(node, other, `step ${step} from ${node.id}`);
      await reaches(other, node, `step ${step} to ${node.id}`);
    }
  }
  expect([...a.problems, ...b.problems].filter((problem) => problem.startsWith('FORBIDDEN'))).toEqual([]);

  rotateCredentials(left, { tls: { ...tls, ca: both } });
  await until(() => {
    left.send(a.id, bytes('after'));
    expect(a.problems.at(-1)).toMatch(/^FORBIDDEN: TLS.*"node"/);
  });
  expect(a.heard).not.toContain(`${left.id} after`);
});

test('material that cannot be used is refused, and neither it nor the secret beside it takes effect', async () => {
  const [a, b] = [await open({ tls, secret: 'old' }), await open({ tls, secret: 'old' })];
  for (const bad of [
    { ...tls, key: ours.issue('other').key },
    { ...tls, ca: undefined },
    { ...tls, cert: 'node.pem' },
    { ...tls, ca: 'ca.pem' },
    { ...tls, ca: Buffer.alloc(0) },
    { ...tls, ca: [tls.ca, tls.ca.subarray(0, 200)] },
    { ...tls, ca: `${tls.ca}${tls.ca.subarray(0, 200)}` },
    { ...tls, key: generateKeyPairSync('ed25519').privateKey.export({ type: 'pkcs8', format: 'pem' }) },
  ]) {
    expect(() => rotateCredentials(a, { secret: 'new', tls: bad })).toThrow(/^INVALID_ARGUMENT: tls/);
  }
  await reaches(b, a, 'as before');
});

test('a certificate that has expired does not replace one in use', async () => {
  const a = await open({ tls });
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 2 * 86_400_000 });
  onTestFinished(() => void vi.useRealTimers());
  expect(() => rotateCredentials(a, { tls })).toThrow(/^INVALID_ARGUMENT: tls.*expired/);
});
