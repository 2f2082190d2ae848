import { kubernetesMembership } from 'covey-cache/kubernetes';
import { expect, onTestFinished, test, vi } from 'vitest';
import { kubernetesSettings } from '../../../src/adapters/membership/kubernetes/options.js';
import { webServer } from '../../support/loopback.js';
import { scratchFolder } from '../../support/scratch.js';

// No test here makes a call to this address.
const valid = { server: 'https://127.0.0.1', namespace: 'retail' };

function stubPod(host) {
  vi.stubEnv('KUBERNETES_SERVICE_HOST', host).stubEnv('KUBERNETES_SERVICE_PORT', '6443');
  onTestFinished(() => void vi.unstubAllEnvs());
}

test.each([
  [{ server: 'cluster.example' }, /server must be an https URL/],
  [{ server: 'http://cluster.example' }, /http URL on loopback/],
  [{ server: 'https://ana:hidden@cluster.example' }, /^(?!.*hidden).*server holds credentials/],
  [{ namespace: '../secrets' }, /namespace must be a DNS label/],
  [{ prefix: 'Shop' }, /prefix must be a DNS label/],
  [{ token: 'hidden\r\nx: y' }, /^(?!.*hidden).*token must be/],
  [{ ca: 'certs/ca.crt' }, /ca must be a certificate as PEM text/],
  [{ timeoutMs: 0 }, /timeoutMs must be/],
])('the option %o is refused', (options, message) => {
  expect(() => kubernetesMembership({ ...valid, ...options })).toThrow(message);
});

test('outside a pod, it says which options it needs', () => {
  stubPod('');
  expect(() => kubernetesMembership()).toThrow(/^INVALID_ARGUMENT: this process is not in a pod.*Set server/);
  expect(() => kubernetesSettings({ server: valid.server }, scratchFolder())).toThrow(/Set namespace/);
});

test("a cluster's IPv6 address makes a URL", () => {
  stubPod('::1');
  expect(kubernetesSettings({ namespace: 'retail' }, scratchFolder()).server.href).toBe('https://[::1]:6443/');
});

test.each([
  [404, 'Not Found'],
  [200, '<html>Sign in</html>'],
  [429, '{"kind":"Status","message":"Too many requests"}'],
])("a proxy's %i is not taken for a missing record", async (status, body) => {
  const server = await webServer((_, response) => response.writeHead(status).end(body));
  await expect(kubernetesMembership({ ...valid, server }).read('shop', {})).rejects.toThrow(
    new RegExp(`^UNAVAILABLE: .* answered ${status}`),
  );
});

test('a swap whose answer is lost is not sent again', async () => {
  const requests = [];
  const server = await webServer((request, response) => {
    requests.push(`${request.method} ${request.url}`);
    if (request.method === 'GET') response.writeHead(404).end('{"details":{"name":"covey.shop"}}');
    else response.destroy();
  });
  await expect(kubernetesMembership({ ...valid, server }).swap('shop', undefined, 'one', {})).rejects.toThrow(
    /out of reach/,
  );
  const path = '/apis/coordination.k8s.io/v1/namespaces/retail/leases';
  expect(requests).toEqual([`GET ${path}/covey.shop`, `POST ${path}`]);
});
