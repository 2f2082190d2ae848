import { execFile } from 'node:child_process';
import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { etcdMembership } from 'covey-cache/etcd';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { Gateway } from '../../src/adapters/membership/etcd/gateway.js';
import { webServer } from '../support/loopback.js';
import { freePort, startEtcd, startServer } from '../support/servers.js';
import { keepsRegister, serve, until } from '../support/transport-rig.js';
import { authority } from './certificates.js';

const shared = await startEtcd();
afterAll(() => shared.stop());
const urlOf = ({ port }) => `http://127.0.0.1:${port}`;
const engineOn = (servers, options = {}) => etcdMembership({ endpoints: servers.map(urlOf), ...options });

async function administer(server, path, body) {
  const response = await fetch(`${urlOf(server)}/v3/${path}`, { method: 'POST', body: JSON.stringify(body) });
  expect(response.status).toBe(200);
  return response.json();
}

keepsRegister('etcd', () => engineOn([shared]));

test('the record lies under its documented key', async () => {
  await administer(shared, 'kv/put', { key: btoa('shop/members/my%0020fleet'), value: btoa('found') });
  expect(await engineOn([shared], { prefix: 'shop' }).read('my fleet', {})).toBe('found');
});

test('a record outlasts a restart with data, and calls pass over an endpoint that is down', async () => {
  const server = await startEtcd();
  onTestFinished(() => server.stop());
  const engine = engineOn([server]);
  await engine.swap('f', undefined, 'one', {});
  await server.halt('SIGKILL');
  await expect(engine.read('f', {})).rejects.toThrow(/^UNAVAILABLE/);
  expect(await engineOn([server, shared]).swap('passed over', undefined, 'x', {})).toBe('x');
  await server.restart('kept');
  expect(await engine.read('f', {})).toBe('one');
  await server.restart('empty');
  expect(await engine.swap('f', 'one', 'two', {})).toBeUndefined();
});

test('three members serve with one dead, and the last one alone answers nothing', async () => {
  const peerUrls = [];
  for (let i = 0; i < 3; i++) peerUrls.push(urlOf({ port: await freePort() }));
  const initial = `--initial-cluster=${peerUrls.map((url, i) => `m${i}=${url}`)}`;
  const members = await Promise.all(
    peerUrls.map((url, i) =>
      startEtcd({
        args: [
          `--name=m${i}`,
          `--listen-peer-urls=${url}`,
          `--initial-advertise-peer-urls=${url}`,
          initial,
          '--election-timeout=400',
        ],
      }),
    ),
  );
  onTestFinished(async () => {
    for (const member of members) await member.halt('SIGKILL').then(member.stop);
  });
  const engine = engineOn(members, { timeoutMs: 1000 });
  await until(async () => expect(await engine.swap('f', undefined, 'one', {})).toBe('one'));
  await members[0].halt('SIGKILL');
  await until(async () => expect(await engine.swap('f', 'one', 'two', {})).toBe('two'));
  await members[1].halt('SIGKILL');
  await expect(engine.read('f', {})).rejects.toThrow(/^UNAVAILABLE/);
  await expect(engine.swap('f', 'other', 'three', {})).rejects.toThrow(/^UNAVAILABLE/);
});

test('a process that has used the engine ends by itself', async () => {
  const program = `
    import { etcdMembership } from 'covey-cache/etcd';
    console.log(await etcdMembership({ endpoints: ['${urlOf(shared)}'], timeoutMs: 600000 }).swap('exit', undefined, 'x', {}));`;
  const run = promisify(execFile)(process.execPath, ['--import=tsx', '--input-type=module', '-e', program], {
    timeout: 20_000,
  });
  expect((await run).stdout).toBe('x\n');
});

test('an endpoint that hangs holds up neither a read nor a swap, and is not asked again', async () => {
  const mute = await serve(() => {});
  const engine = engineOn([mute, shared], { timeoutMs: 600_000 });
  expect(await engine.swap('hedged', undefined, 'x', {})).toBe('x');
  expect(await engine.swap('hedged', 'x', 'y', {})).toBe('y');
  expect(mute.sockets).toHaveLength(1);
  expect(await engineOn([mute, shared], { timeoutMs: 600_000 }).read('hedged', {})).toBe('y');
});

test("a call ends with its caller's reason", async () => {
  const mute = await serve(() => {});
  const engine = engineOn([mute, mute], { timeoutMs: 600_000 });
  const controller = new AbortController();
  const read = engine.read('none', controller);
  await until(() => expect(mute.sockets).not.toEqual([]));
  controller.abort('gave up');
  await expect(read).rejects.toBe('gave up');
  await expect(engine.swap('none', undefined, 'x', controller)).rejects.toBe('gave up');
});

/** Passes requests on to the real etcd, unless `intercept` answers. */
function before(intercept) {
  return webServer(async (request, response) => {
    const body = await text(request);
    if (intercept(request, response)) return;
    response.end(await (await fetch(urlOf(shared) + request.url, { method: 'POST', body })).text());
  });
}

test('a member that fails during an election is asked again, while the old leader hangs', async () => {
  let failures = 2;
  const follower = await before(
    (_, response) => failures-- > 0 && response.end('{"message":"etcdserver: leader changed"}'),
  );
  const engine = etcdMembership({ endpoints: [follower, urlOf(await serve(() => {}))], timeoutMs: 600_000 });
  expect(await engine.swap('elected', undefined, 'x', {})).toBe('x');
});

test('a swap whose reply is lost is not sent again', async () => {
  let swaps = 0;
  const cut = await before(({ url, socket }) => url.endsWith('txn') && ++swaps && socket.destroy());
  const engine = etcdMembership({ endpoints: [cut, cut] });
  await expect(engine.swap('lost', undefined, 'x', {})).rejects.toThrow(/^UNAVAILABLE/);
  expect([swaps, await engine.read('lost', {})]).toEqual([1, undefined]);
});

test('a server without its gateway, or without TLS, is blamed for that', async () => {
  const server = await startEtcd({ args: ['--enable-grpc-gateway=false'] });
  onTestFinished(() => server.stop());
  await expect(engineOn([server]).read('f', {})).rejects.toThrow(/enable-grpc-gateway/);
  const secure = etcdMembership({ endpoints: [`https://127.0.0.1:${shared.port}`] });
  await expect(secure.read('f', {})).rejects.toThrow(/does not speak TLS|expects http or https/);
});

test('a server that is not etcd is not taken for one without a record', async () => {
  const other = await serve((socket) => socket.end('HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}'));
  await expect(engineOn([other]).read('f', {})).rejects.toThrow(/^UNAVAILABLE.*HTTP 200/);
});

test('a user logs in, also once authentication is turned on and after a restart; others are refused', async () => {
  const server = await startEtcd({ args: ['--bcrypt-cost=4'] });
  onTestFinished(() => server.stop());
  const engine = engineOn([server], { username: 'root', password: 'word' });
  expect(await engine.swap('f', undefined, 'one', {})).toBe('one');
  await administer(server, 'auth/user/add', { name: 'root', password: 'word' });
  await administer(server, 'auth/user/add', { name: 'guest', password: 'word' });
  await administer(server, 'auth/user/grant', { user: 'root', role: 'root' });
  await administer(server, 'auth/enable', {});
  expect(await engine.swap('f', 'one', 'two', {})).toBe('two');
  await server.restart('kept');
  expect(await engine.read('f', {})).toBe('two');
  for (const login of [{}, { username: 'root', password: 'wrong' }, { username: 'guest', password: 'word' }]) {
    // The refusal does not wait for a member that hangs.
    const refused = engineOn([server, await serve(() => {})], { ...login, timeoutMs: 600_000 });
    await expect(refused.read('f', {})).rejects.toThrow(/^FORBIDDEN.*Check username/);
  }
});

test('mutual TLS', async () => {
  const issuer = authority();
  onTestFinished(issuer.remove);
  const tls = issuer.issue('etcd');
  const peerUrl = urlOf({ port: await freePort() });
  const over = ({ port }, tls) => etcdMembership({ endpoints: [`https://127.0.0.1:${port}`], tls });
  const server = await startServer({
    program: 'etcd',
    debianPackage: 'etcd-server',
    args: ({ host, port }) => [
      ...[`--listen-client-urls=https://${host}:${port}`, `--advertise-client-urls=https://${host}:${port}`],
      ...[
        `--listen-peer-urls=${peerUrl}`,
        `--initial-advertise-peer-urls=${peerUrl}`,
        `--initial-cluster=default=${peerUrl}`,
      ],
      ...[`--cert-file=${issuer.pathOf('etcd.pem')}`, `--key-file=${issuer.pathOf('etcd.key')}`],
      ...['--client-cert-auth', `--trusted-ca-file=${issuer.pathOf('ca.pem')}`],
    ],
    ready: async (place) => (await over(place, tls).read('f', {})) === undefined,
  });
  onTestFinished(() => server.stop());
  expect(await over(server, tls).swap('f', undefined, 'one', {})).toBe('one');
  await expect(over(server, { ca: tls.ca }).read('f', {})).rejects.toThrow(/^FORBIDDEN: TLS/);
  await expect(over(server, { ...tls, ca: undefined }).read('f', {})).rejects.toThrow(/^FORBIDDEN.*certificate/);

  const gateway = new Gateway(new URL(`https://127.0.0.1:${server.port}`), tls, undefined, 20_000);
  await gateway.call('auth/user/add', { name: 'root', password: 'word' });
  await gateway.call('auth/user/grant', { user: 'root', role: 'root' });
  await gateway.call('auth/enable', {});
  await expect(over(server, tls).read('f', {})).rejects.toThrow(/^FORBIDDEN.*has a common name/);
});

test.each([
  [{ endpoints: [] }, /list of URLs/],
  [{ endpoints: 'http://localhost:2379' }, /list of URLs/],
  [{ endpoints: ['localhost:2379'] }, /http or https URL/],
  [{ endpoints: ['http://user:hidden@localhost'] }, /^(?!.*hidden).*holds credentials/],
  [{ endpoints: ['http://localhost'], tls: {} }, /https URL when tls is set/],
  [{ endpoints: ['http://localhost'], username: 'u' }, /password must be/],
])('%j is refused', (options, message) => {
  expect(() => etcdMembership(options)).toThrow(message);
});
