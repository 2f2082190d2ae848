import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { hostFleet } from 'covey-cache/node';
import { afterAll, onTestFinished } from 'vitest';
import { conforms, keepsRegister } from '../../support/transport-rig.js';

const shared = mkdtempSync(join(tmpdir(), 'covey-'));
afterAll(() => rmSync(shared, { recursive: true }));

conforms('a host fleet', async () => (await hostFleet('conformance', { folder: shared })).transport);
conforms(
  'a host fleet in a folder whose path is too long for a socket',
  async () => (await hostFleet('conformance', { folder: join(shared, '長'.repeat(80)) })).transport,
);
keepsRegister("a host fleet's records", async () => {
  const { transport, peers } = await hostFleet('register', { folder: shared });
  onTestFinished(() => transport.close());
  return peers;
});
