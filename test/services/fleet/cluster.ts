// A primary that passes each call on to one of three workers.
import cluster from 'node:cluster';
import { createCache } from 'covey-cache';
import { clusterPrimary, clusterWorker } from 'covey-cache/node';
import { converse, serveParent } from '../../support/programs.js';
import { cacheHandlers } from './remote-cache.js';

if (cluster.isPrimary) {
  cluster.setupPrimary({ serialization: 'advanced' });
  clusterPrimary();
  const start = () =>
    new Promise((resolve) => {
      const worker = cluster.fork();
      const call = converse(worker, (note) => worker.send(note, () => {}), { started: () => resolve(call) });
    });
  const workers = await Promise.all([start(), start(), start()]);
  serveParent({ relay: (index, ...call) => workers[index](...call) });
} else {
  serveParent(cacheHandlers(createCache({ ...clusterWorker() })));
}
