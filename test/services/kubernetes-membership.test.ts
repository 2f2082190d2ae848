import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createCache } from 'covey-cache';
import { kubernetesMembership } from 'covey-cache/kubernetes';
import { tcpTransport } from 'covey-cache/node';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { FENCE } from '../../scripts/doc-pages.js';
import { leaseMembership } from '../../src/adapters/membership/kubernetes/index.js';
import { Leases } from '../../src/adapters/membership/kubernetes/leases.js';
import { kubernetesSettings } from '../../src/adapters/membership/kubernetes/options.js';
import { lasting } from '../support/loopback.js';
import { scratchFolder } from '../support/scratch.js';
import { keepsRegister, until } from '../support/transport-rig.js';
import { authority } from './certificates.js';
import { startKubernetes } from './kubernetes-server.js';

const NAMESPACE = 'retail';
const ACCOUNTS = `/api/v1/namespaces/${NAMESPACE}/serviceaccounts`;
const ROLES = `/apis/rbac.authorization.k8s.io/v1/namespaces/${NAMESPACE}`;
const LEASES = `/apis/coordination.k8s.io/v1/namespaces/${NAMESPACE}/leases`;
const PATHS = { ServiceAccount: ACCOUNTS, Role: `${ROLES}/roles`, RoleBinding: `${ROLES}/rolebindings` };

let cluster;
let options;

const tokenOf = async (account) =>
  (await cluster.admin('POST', `${ACCOUNTS}/${account}/token`, { spec: {} })).status.token;
const open = (more) => kubernetesMembership({ ...options, ...more });

async function tokenWithoutRole(name) {
  await cluster.admin('POST', ACCOUNTS, { metadata: { name } });
  return tokenOf(name);
}

beforeAll(async () => {
  cluster = await startKubernetes();
  await cluster.admin('POST', '/api/v1/namespaces', { metadata: { name: NAMESPACE } });
  // The account, the role and the binding are the manual's, word for word.
  const blocks = [...readFileSync('docs/adapters/membership-engines.md', 'utf8').matchAll(FENCE)];
  const manifest = blocks.find(([, , language, code]) => language === 'yaml' && code.includes('kind: Role'))[3];
  for (const object of manifest.split('---\n'))
    await cluster.admin('POST', PATHS[/^kind: (\w+)/m.exec(object)[1]], object);
  options = {
    server: cluster.url,
    ca: cluster.ca,
    namespace: NAMESPACE,
    token: await tokenOf('shop'),
    timeoutMs: 20_000,
  };
  await until(() => open().read('first', {}));
}, 150_000);
afterAll(() => cluster?.stop());

keepsRegister('Kubernetes', open);

describe('the Lease', () => {
  test('it has the name and annotation that the manual gives, and keeps what others put on it', async () => {
    const path = `${LEASES}/blue.named`;
    const engine = open({ prefix: 'blue' });
    await cluster.admin('POST', LEASES, {
      metadata: { name: 'blue.named', labels: { team: 'web' }, annotations: { note: 'hello' } },
    });
    expect(await engine.swap('named', undefined, 'one', {})).toBe('one');
    const { labels, annotations } = (await cluster.admin('GET', path)).metadata;
    expect([labels, annotations]).toEqual([{ team: 'web' }, { note: 'hello', 'covey-cache/members': 'one' }]);
    expect(await open().read('named', {})).toBeUndefined();
  });

  /** Runs `change` between a swap's read and its write. */
  function beforeNextUpdate(change) {
    const update = Leases.prototype.update;
    const spy = vi.spyOn(Leases.prototype, 'update').mockImplementationOnce(async function (...args) {
      await change();
      return update.apply(this, args);
    });
    onTestFinished(() => spy.mockRestore());
  }

  test('a swap does not bring back one that is deleted just before its write', async () => {
    await open().swap('deleted', undefined, 'one', {});
    beforeNextUpdate(() => cluster.admin('DELETE', `${LEASES}/covey.deleted`));
    expect(await open().swap('deleted', 'one', 'two', {})).toBeUndefined();
    expect(await open().read('deleted', {})).toBeUndefined();
  });

  test('a swap succeeds although someone labels it just before the write', async () => {
    await open().swap('labelled', undefined, 'one', {});
    beforeNextUpdate(() => cluster.admin('PATCH', `${LEASES}/covey.labelled`, { metadata: { labels: { a: 'b' } } }));
    expect(await open().swap('labelled', 'one', 'two', {})).toBe('two');
  });

  test('it holds a record up to the stated limit', async () => {
    const largest = 'x'.repeat(262_125);
    expect((await open().swap('large', undefined, largest, {})) === largest).toBe(true);
    await expect(open().swap('large', largest, `${largest}x`, {})).rejects.toThrow(/^TOO_LARGE/);
  });
});

describe('errors name their cause', () => {
  const foreignCa = () => {
    const other = authority();
    other.remove();
    return other.ca.toString();
  };
  test.each([
    ['a wrong token', () => ({ token: 'not-a-token' }), /^FORBIDDEN: .* 401 .*token is missing, wrong or expired/],
    [
      'no role',
      async () => ({ token: await tokenWithoutRole('bare') }),
      /^FORBIDDEN: .*retail:bare.*needs a role with get/,
    ],
    ['a namespace outside the role', () => ({ namespace: 'default' }), /^FORBIDDEN: .*namespace "default"/],
    ['another authority', () => ({ ca: foreignCa() }), /^FORBIDDEN: the certificate of .* is not trusted/],
    [
      'a wrong path',
      () => ({ server: `${cluster.url}/wrong`, token: 'administrator' }),
      /^UNAVAILABLE: .* 404.*Check server/,
    ],
  ])('%s', async (_, change, message) => {
    const engine = open(await change());
    await expect(engine.read('any', {})).rejects.toThrow(message);
    await expect(engine.swap('any', undefined, 'one', {})).rejects.toThrow(message);
  });

  test('a server that hangs, until it answers again', async () => {
    const engine = open({ timeoutMs: 200 });
    process.kill(cluster.pid, 'SIGSTOP');
    try {
      await expect(engine.read('any', {})).rejects.toThrow(/^UNAVAILABLE: the Kubernetes API server .* within 200 ms/);
      await expect(open().read('any', { signal: AbortSignal.timeout(20) })).rejects.toMatchObject({
        name: 'TimeoutError',
      });
    } finally {
      process.kill(cluster.pid, 'SIGCONT');
    }
    await until(() => engine.read('any', {}));
  });
});

describe('in a pod', () => {
  /** The environment and the files that the kubelet gives a pod, for this server. */
  function pod() {
    vi.stubEnv('KUBERNETES_SERVICE_HOST', '127.0.0.1').stubEnv('KUBERNETES_SERVICE_PORT', `${cluster.port}`);
    onTestFinished(() => void vi.unstubAllEnvs());
    const folder = scratchFolder();
    const files = { token: options.token, 'ca.crt': cluster.ca, namespace: NAMESPACE };
    for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content);
    return { folder, open: (given = {}) => leaseMembership(kubernetesSettings(given, folder)) };
  }

  test('it needs no options, and follows the token as it is rotated', async () => {
    const { folder, open } = pod();
    const engine = open();
    expect(await engine.swap('pod', undefined, 'one', {})).toBe('one');
    writeFileSync(join(folder, 'token'), await tokenWithoutRole('rotated'));
    await expect(engine.read('pod', {})).rejects.toThrow(/retail:rotated/);
    rmSync(join(folder, 'token'));
    await expect(engine.read('pod', {})).rejects.toThrow(/^FORBIDDEN: the pod's token cannot be read/);
    writeFileSync(join(folder, 'token'), `${await tokenOf('shop')}\n`);
    expect(await engine.read('pod', {})).toBe('one');
  });

  test("the pod's token is not sent to a server that the options name", async () => {
    const engine = pod().open({ server: cluster.url, ca: cluster.ca });
    await expect(engine.read('pod', {})).rejects.toThrow(/system:anonymous/);
  });

  test('three caches share their entries, and go on when one leaves and when the Lease is deleted', async () => {
    const { open } = pod();
    const transports = await Promise.all([1, 2, 3].map(async () => lasting(await tcpTransport())));
    const [a, b, c] = transports.map((transport) =>
      lasting(createCache({ name: 'shop', transport, peers: open(), leaseMs: 1500 }).on('membershipError', () => {})),
    );
    const shares = (value) =>
      until(async () => {
        await a.set('k', value);
        expect(await b.get('k')).toBe(value);
        expect(b.getCached('k')).toBe(value);
      });
    const record = async () => JSON.parse((await open().read('shop', {})) ?? '{}');
    await until(async () => expect((await record()).members).toHaveLength(3));
    await shares(1);
    await c.close();
    await until(async () => expect((await record()).members).toHaveLength(2));
    await shares(2);
    await cluster.admin('DELETE', `${LEASES}/covey.shop`);
    await until(async () => expect((await record()).members).toHaveLength(2));
    await shares(3);
  });
});
