// A real kube-apiserver on loopback, over etcd, with role-based access control and service account tokens.
import { existsSync, writeFileSync } from 'node:fs';
import { request } from 'node:https';
import { resolve } from 'node:path';
import { text } from 'node:stream/consumers';
import { startEtcd, startServer } from '../support/servers.js';
import { authority } from './certificates.js';

const PROGRAM = resolve('temp/kubernetes/bin/kube-apiserver');
const ADMIN_TOKEN = 'administrator';

export async function startKubernetes() {
  if (!existsSync(PROGRAM)) {
    throw new Error(
      `${PROGRAM} is missing. Run: micromamba create -y -p ./temp/kubernetes -c conda-forge kubernetes-server`,
    );
  }
  const certificates = authority();
  const ca = certificates.issue('apiserver').ca.toString();
  const [key, cert, tokens] = ['apiserver.key', 'apiserver.pem', 'tokens.csv'].map(certificates.pathOf);
  writeFileSync(tokens, `${ADMIN_TOKEN},admin,admin,system:masters\n`);

  /** A call by the cluster's administrator. A body that is a string is YAML. */
  const call = (port, method, path, body) =>
    new Promise((resolve, reject) => {
      const type = typeof body === 'string' ? 'yaml' : method === 'PATCH' ? 'merge-patch+json' : 'json';
      const headers = { authorization: `Bearer ${ADMIN_TOKEN}`, 'content-type': `application/${type}` };
      const onResponse = async (response) => {
        const reply = await text(response);
        if (response.statusCode >= 300) throw new Error(`${method} ${path}: ${reply}`);
        return reply === 'ok' ? reply : JSON.parse(reply);
      };
      request({ host: '127.0.0.1', port, method, path, headers, ca }, (response) => resolve(onResponse(response)))
        .on('error', reject)
        .end(typeof body === 'object' ? JSON.stringify(body) : body);
    });

  const etcd = await startEtcd();
  const cleanUp = () => etcd.stop().finally(certificates.remove);
  const server = await startServer({
    program: PROGRAM,
    readyWithinMs: 100_000,
    args: ({ host, port }) => [
      // By default it listens on every address, and publishes its own as an endpoint, which loopback may not be.
      ...[`--bind-address=${host}`, `--advertise-address=${host}`, '--endpoint-reconciler-type=none'],
      ...[`--secure-port=${port}`, `--tls-cert-file=${cert}`, `--tls-private-key-file=${key}`],
      ...[`--etcd-servers=http://${etcd.host}:${etcd.port}`, '--service-cluster-ip-range=10.0.0.0/24'],
      ...['--authorization-mode=RBAC', `--token-auth-file=${tokens}`, `--service-account-issuer=https://${host}`],
      ...[`--service-account-key-file=${cert}`, `--service-account-signing-key-file=${key}`],
    ],
    ready: async ({ port }) => (await call(port, 'GET', '/readyz')) === 'ok',
  }).catch(async (error) => {
    await cleanUp();
    throw error;
  });
  return {
    ca,
    port: server.port,
    url: `https://${server.host}:${server.port}`,
    pid: server.pid,
    admin: (method, path, body) => call(server.port, method, path, body),
    async stop() {
      await server.halt('SIGKILL');
      await server.stop();
      await cleanUp();
    },
  };
}
