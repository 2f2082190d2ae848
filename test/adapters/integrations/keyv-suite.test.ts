import keyvTestSuite from '@keyv/test-suite';
import { createCache, memoryNetwork } from 'covey-cache';
import { keyvStore } from 'covey-cache/keyv';
import Keyv from 'keyv';
import * as vitest from 'vitest';

vitest.describe.each([[['a']], [['a', 'b', 'c']]])("Keyv's own suite, on the fleet %j", (peers) => {
  const network = memoryNetwork();
  const caches = peers.map((id) => createCache({ transport: network.transport(id), peers }));
  vitest.afterAll(() => Promise.all(caches.map((cache) => cache.close())));
  let turn = 0;
  keyvTestSuite(vitest, Keyv, () => keyvStore(caches[turn++ % caches.length]));
});
