import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { backOffMs } from '../../../src/adapters/transports/back-off.js';
import { tagged, untagged } from '../../../src/adapters/transports/cluster/messages.js';
import { unwrap, wrap } from '../../../src/adapters/transports/envelope.js';
import { escapeName } from '../../../src/adapters/transports/names.js';
import { formatAddress, isLoopback, isWildcard, parseAddress } from '../../../src/adapters/transports/tcp/address.js';
import { accepting, dialling } from '../../../src/adapters/transports/tcp/handshake.js';
import { HEARTBEAT, RecordReader, recordOf } from '../../../src/adapters/transports/tcp/records.js';

const recorded = JSON.parse(readFileSync(new URL('./fixtures/wire-v1.json', import.meta.url), 'utf8'));
const seed = 20_261;
const a = { id: 'a:1', secret: 'fixture' };
const b = { id: 'b:2', secret: 'fixture' };

test('both sides of the TCP handshake say what version 1 said', () => {
  const [hello, challenge, answer, verdict] = recorded.handshake;
  const dialler = dialling(a, b.id, hello.nonce);
  expect([dialler.next().value, dialler.next(challenge).value]).toEqual([hello, answer]);
  expect(dialler.next(verdict).value).toEqual({ peer: b.id });

  const acceptor = accepting(b, 'caller', challenge.nonce);
  acceptor.next();
  expect(acceptor.next({ ...hello, unknown: true }).value).toEqual(challenge);
  expect(acceptor.next(answer).value).toEqual({ peer: a.id, reply: verdict });
});

test('a newer dialler is offered version 1', () => {
  const acceptor = accepting(b, 'caller', 'n');
  acceptor.next();
  expect(acceptor.next({ ...recorded.handshake[0], covey: 2 }).value).toEqual({ covey: 1, nonce: 'n' });
});

test("a proof is of no use in another handshake, or as the other side's", () => {
  const [hello, challenge, answer] = recorded.handshake;
  const outcome = (self, heard, nonce) => {
    const acceptor = accepting(self, 'caller', nonce);
    acceptor.next();
    acceptor.next(heard);
    return acceptor.next(answer).value;
  };
  const c = { ...b, id: 'c:3' };
  expect(outcome(b, hello, 'fresh').reply).toEqual({ refused: 'secret' });
  expect(outcome(b, { ...hello, from: 'z:9' }, challenge.nonce).reply).toEqual({ refused: 'secret' });
  expect(outcome(c, { ...hello, to: c.id }, challenge.nonce).reply).toEqual({ refused: 'secret' });
  expect(outcome(c, hello, challenge.nonce).reply).toEqual({ refused: 'address', id: c.id });

  const dialler = dialling(a, b.id, hello.nonce);
  dialler.next();
  expect(dialler.next(dialler.next(challenge).value).value.error.code).toBe('FORBIDDEN');
});

test('records, envelopes and cluster messages are those of version 1', () => {
  const frame = Uint8Array.of(0, 255, 7);
  expect(Buffer.concat([recordOf(frame), HEARTBEAT]).toString('hex')).toBe(recorded.records);
  expect(Buffer.from(wrap('節', frame)).toString('hex')).toBe(recorded.envelope);
  expect(unwrap(Buffer.from(recorded.envelope, 'hex'))).toEqual({ id: '節', frame });
  for (const message of recorded.cluster) expect(tagged(untagged(message))).toEqual(message);
});

test(`records survive any cutting of the stream (seed ${seed})`, () => {
  const cuts = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });
  const property = fc.property(fc.array(fc.uint8Array({ maxLength: 60 })), cuts, (frames, sizes) => {
    const stream = Buffer.concat(frames.flatMap((frame) => [recordOf(frame), HEARTBEAT]));
    const read = [];
    const reader = new RecordReader(60, (body) => read.push(body));
    for (let at = 0, i = 0; at < stream.length; at += sizes[i++ % sizes.length]) {
      expect(reader.push(stream.subarray(at, at + sizes[i % sizes.length]))).toBe(true);
    }
    expect(read).toEqual(frames);
  });
  fc.assert(property, { seed });
});

test(`a damaged envelope is refused, or is exactly what wrap would make (seed ${seed})`, () => {
  const property = fc.property(fc.nat(2), fc.nat(6), fc.uint8Array({ maxLength: 8 }), (version, length, rest) => {
    const message = Uint8Array.of(version, 0, length, ...rest);
    const envelope = unwrap(message);
    if (envelope) expect(wrap(envelope.id, envelope.frame)).toEqual(message);
  });
  fc.assert(property, { seed, numRuns: 2000 });
});

test('escaped names hold nothing that a broker would interpret', () => {
  expect(escapeName('a-Z_9 .*>%{}\n🐦')).toBe('a-Z_9%0020%002e%002a%003e%0025%007b%007d%000a%d83d%dc26');
});

test('addresses', () => {
  for (const id of ['cache-1.example:80', '10.0.0.5:65535', '[::1]:7400']) {
    expect(formatAddress(parseAddress(id))).toBe(id);
  }
  const bad = ['host', ':1', 'h:0', 'h:65536', '::1:80', '[h]:1', '/tmp/s:1', '0.0.0.0:1', '[::]:1', 'h:1\n'];
  expect(bad.filter(parseAddress)).toEqual([]);
  expect(['127.9.9.9', '::1', '::ffff:127.0.0.1'].every(isLoopback)).toBe(true);
  expect(['128.0.0.1', '::', '0.0.0.0', '::2'].some(isLoopback)).toBe(false);
  expect(['0.0.0.0', '::', '0::0'].every(isWildcard)).toBe(true);
});

test('the back-off starts short and stays under a second', () => {
  expect(backOffMs(1)).toBeLessThanOrEqual(25);
  expect(backOffMs(5000)).toBeGreaterThanOrEqual(500);
  expect(backOffMs(5000)).toBeLessThanOrEqual(1000);
});
