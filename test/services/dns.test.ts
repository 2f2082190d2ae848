import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { createActiveNode, memoryNetwork } from 'covey-cache';
import { dnsBack, dnsFront, dnsProtocol } from 'covey-cache/dns';
import { tcpTransport } from 'covey-cache/node';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { startServer } from '../support/servers.js';

const run = promisify(execFile);
const SECRET = randomBytes(32).toString('base64');
const KEY = ['-y', `hmac-sha256:writer:${SECRET}`];

const zoneFile = (records) =>
  ['$TTL 300', '@ SOA ns admin 1 3600 600 86400 60', '@ NS ns', 'ns A 127.0.0.1', ...records, ''].join('\n');

const ZONES = {
  'one.test': zoneFile([
    ...['www', 'stable', 'target', 'clock', 'guarded'].map((name) => `${name} A 192.0.2.1`),
    'alias CNAME target',
    'dangling CNAME later',
    ...Array.from(
      { length: 12 },
      (_, i) => `mail MX 1 h${i}\nh${i} A 192.0.2.${i}\nh${i} AAAA 2001:db8::${i}\npool A 192.0.2.${i}`,
    ),
    '*.wild A 192.0.2.1',
    ...Array.from({ length: 30 }, (_, i) => `big TXT "${`${i}`.padEnd(100, 'x')}"`),
  ]),
  'two.test': zoneFile(['* A 192.0.2.1']),
};

/** Authoritative only: it never asks or tells another server anything. */
const configuration = ({ host, port, folder }) => `
  options {
    directory "${folder}"; pid-file none; session-keyfile none;
    listen-on port ${port} { ${host}; }; listen-on-v6 { none; };
    recursion no; dnssec-validation no; notify no; querylog yes;
  };
  controls { };
  key writer { algorithm hmac-sha256; secret "${SECRET}"; };
  ${Object.keys(ZONES)
    .map(
      (zone) =>
        `zone "${zone}" { type primary; file "${zone}"; allow-update { key writer; }; allow-transfer { ${host}; }; };`,
    )
    .join('\n')}
`;

let bind;
let east;
let west;
const closing = [];

async function dig({ host, port }, ...args) {
  return (await run('dig', ['-r', `@${host}`, '-p', `${port}`, '+tries=1', '+time=10', ...args])).stdout.trim();
}

function nsupdate({ host, port }, zone, commands, flags = KEY) {
  const running = run('nsupdate', flags);
  running.child.stdin.end([`server ${host} ${port}`, `zone ${zone}`, ...commands, 'send', ''].join('\n'));
  return running;
}

/** By BIND's own log, once a marker shows that it is up to date. */
async function queriesFor(name) {
  const marker = `${randomBytes(4).toString('hex')}.one.test`;
  await dig(bind, marker);
  await vi.waitFor(() => expect(bind.log()).toContain(marker), 10_000);
  return bind.log().toLowerCase().split(`query: ${name} `).length - 1;
}

beforeAll(async () => {
  bind = await startServer({
    program: 'named',
    debianPackage: 'bind9',
    async args(place) {
      await writeFile(join(place.folder, 'named.conf'), configuration(place));
      for (const [zone, text] of Object.entries(ZONES)) await writeFile(join(place.folder, zone), text);
      return ['-g', '-4', '-n', '1', '-c', join(place.folder, 'named.conf')];
    },
    ready: async (place) => (await dig(place, '+short', 'ns.one.test', 'ns.two.test')) === '127.0.0.1\n127.0.0.1',
  });
  const start = async (options) => {
    const transport = await tcpTransport();
    const node = createActiveNode({ transport, protocol: dnsProtocol, leaseMs: 2000, ...options });
    closing.push(node, transport);
    return { id: transport.id, node };
  };
  // Every query passes three nodes: its branch's, the relay, and the one beside BIND.
  const origin = await start({ serve: dnsBack({ host: bind.host, port: bind.port }) });
  const relay = await start({});
  const branch = async () => dnsFront({ node: (await start({ nextHop: () => relay.id })).node, server: origin.id });
  [east, west] = [await branch(), await branch()];
});

afterAll(async () => {
  for (const service of [east, west, ...closing]) await service?.close();
  await bind?.stop();
});

test('repeated queries stop reaching BIND, whatever their case, branch or transport', async () => {
  for (const args of [['stable.one.test'], ['STABLE.One.Test'], ['+tcp', 'stable.one.test']]) {
    for (const front of [east, west]) expect(await dig(front, '+short', ...args)).toBe('192.0.2.1');
  }
  expect(await queriesFor('stable.one.test')).toBe(1);
});

test.each([
  ['UDP', [], '192.0.2.2'],
  ['TCP', ['-v'], '192.0.2.3'],
])('once a signed nsupdate over %s returns, dig on the other branch sees it', async (_name, flags, address) => {
  for (const name of ['www.one.test', 'stable.one.test']) await dig(west, name);
  const commands = ['update delete WWW.one.test A', `update add www.one.test 300 A ${address}`];
  await nsupdate(east, 'one.test', commands, [...KEY, ...flags]);
  expect(await dig(west, '+short', 'www.one.test')).toBe(address);
  await dig(west, 'stable.one.test');
  expect(await queriesFor('stable.one.test')).toBe(1);
});

test.each([
  ['an alias', 'alias.one.test', 'add target.one.test 300 A 192.0.2.9', /192\.0\.2\.9/],
  ['an alias that led nowhere', 'dangling.one.test', 'add later.one.test 300 A 192.0.2.9', /192\.0\.2\.9/],
  ['a wildcard', 'x.y.wild.one.test', 'add *.wild.one.test 300 A 192.0.2.9', /192\.0\.2\.9/],
  ["the apex's wildcard", 'any.two.test', 'add *.two.test 300 A 192.0.2.8', /192\.0\.2\.8/],
  ['a name that a sibling takes from a wildcard', 'a.b.two.test', 'add c.b.two.test 300 A 192.0.2.9', /NXDOMAIN/],
  ['a name that gains a child', 'parent.one.test', 'add child.parent.one.test 300 A 192.0.2.9', /NOERROR/],
])('an update reaches %s', async (_what, name, command, expected) => {
  for (let i = 0; i < 2; i++) expect(await dig(west, name)).not.toMatch(expected);
  expect(await queriesFor(name)).toBe(1);
  await nsupdate(east, name.slice(-8), [`update ${command}`]);
  expect(await dig(west, name)).toMatch(expected);
});

test('an update shows in the serial number', async () => {
  const before = await dig(west, '+short', 'one.test', 'SOA');
  await nsupdate(east, 'one.test', ['update add serial.one.test 300 A 192.0.2.9']);
  expect(await dig(west, '+short', 'one.test', 'SOA')).not.toBe(before);
});

test('an unsigned update is refused by BIND', async () => {
  await expect(nsupdate(east, 'one.test', ['update delete guarded.one.test'], [])).rejects.toThrow(/REFUSED/);
  expect(await dig(west, '+short', 'guarded.one.test')).toBe('192.0.2.1');
});

test('a signed query reaches BIND each time, and its signature verifies', async () => {
  for (let i = 0; i < 2; i++) {
    const output = await dig(east, ...KEY, 'signed.wild.one.test');
    expect(output).toMatch(/TSIG PSEUDOSECTION/);
    expect(output).not.toMatch(/verify|WARNING -- /);
  }
  expect(await queriesFor('signed.wild.one.test')).toBe(2);
});

test('TTLs count down, and a denial follows the SOA', async () => {
  const ttl = async (section, name) => Number((await dig(east, '+noall', section, name)).split(/\s+/)[1]);
  expect(await ttl('+answer', 'clock.one.test')).toBeGreaterThan(290);
  expect(await ttl('+authority', 'absent.one.test')).toBeGreaterThan(50);
  await expect.poll(() => ttl('+authority', 'absent.one.test'), { timeout: 10_000, interval: 300 }).toBeLessThan(60);
  expect(await ttl('+answer', 'clock.one.test')).toBeLessThan(300);
  expect([await queriesFor('clock.one.test'), await queriesFor('absent.one.test')]).toEqual([1, 1]);
});

test('an answer too large for UDP is truncated, and comes whole over TCP', async () => {
  expect(await dig(east, '+ignore', 'big.one.test', 'TXT')).toMatch(/flags: qr aa tc/);
  expect((await dig(east, '+short', 'big.one.test', 'TXT')).split('\n')).toHaveLength(30);
});

test('an answer that fits without its additional records is not truncated', async () => {
  const output = await dig(east, '+ignore', '+bufsize=512', 'mail.one.test', 'MX');
  expect(output).toMatch(/flags: qr aa rd; QUERY: 1, ANSWER: 12,/);
  expect(output).toMatch(/OPT PSEUDOSECTION/);
});

test('cached addresses come in varying order', async () => {
  const lines = (await dig(east, '+short', ...Array(12).fill('pool.one.test'))).split('\n');
  expect(new Set(lines.filter((_, i) => i % 12 === 0)).size).toBeGreaterThan(1);
  expect([new Set(lines.slice(-12)).size, await queriesFor('pool.one.test')]).toEqual([12, 1]);
});

test.each([
  ['an address', ['add shown.one.test 300 A 192.0.2.9'], 'A'],
  [
    'all of a name',
    ['delete shown.one.test', 'add Shown.one.test 300 MX 5 h1.one.test', 'add shown.one.test 300 TXT x'],
    'MX',
  ],
  ['one record', ['add shown.one.test 300 TXT y', 'delete shown.one.test TXT x'], 'TXT'],
])('a primary shows a change to %s at once, so the next answer keeps its TTL', async (_, commands, type) => {
  await nsupdate(
    east,
    'one.test',
    commands.map((command) => `update ${command}`),
  );
  const ttl = async () => Number((await dig(west, '+noall', '+answer', 'shown.one.test', type)).split(/\s+/)[1]);
  await expect.poll(ttl, { timeout: 10_000 }).toBeGreaterThan(290);
});

test("a secondary's old answer is not kept once it has the update that it forwarded", async () => {
  // The primary sends no NOTIFY, so the secondary stays behind until it is restarted.
  const secondary = await startServer({
    program: 'named',
    debianPackage: 'bind9',
    async args(place) {
      const zone = `type secondary; primaries { ${bind.host} port ${bind.port}; }; allow-update-forwarding { any; };`;
      const text = `${configuration(place).split('zone "')[0]} zone "one.test" { ${zone} };`;
      await writeFile(join(place.folder, 'named.conf'), text);
      return ['-g', '-4', '-n', '1', '-c', join(place.folder, 'named.conf')];
    },
    ready: async (place) => (await dig(place, '+short', 'ns.one.test')) === '127.0.0.1',
  });
  onTestFinished(() => secondary.stop());
  const serve = dnsBack({ host: secondary.host, port: secondary.port });
  const transport = memoryNetwork().transport('back');
  await using node = createActiveNode({ transport, protocol: dnsProtocol, serve, freshness: 'eventual' });
  await using front = await dnsFront({ node, server: 'back' });
  await nsupdate(front, 'one.test', ['update add late.one.test 300 A 192.0.2.7']);
  expect(await dig(front, 'late.one.test')).toMatch(/NXDOMAIN/);
  await secondary.restart('empty');
  const answer = () => dig(front, '+noall', '+answer', 'late.one.test');
  await expect.poll(answer, { timeout: 20_000, interval: 200 }).toMatch(/\s(300|29\d)\s+IN\s+A\s+192\.0\.2\.7/);
});

test('without BIND, what is cached is still answered and the rest is SERVFAIL', async () => {
  await dig(east, 'stable.one.test');
  await bind.halt();
  expect(await dig(east, '+short', 'stable.one.test')).toBe('192.0.2.1');
  expect(await dig(east, 'unseen.one.test')).toMatch(/status: SERVFAIL/);
});
