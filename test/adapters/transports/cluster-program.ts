// A cluster that a test steers. Its primary passes `{ worker, ... }` orders down and reports up, on the same channels
// that Covey uses, so every test also shows that Covey and an application's own messages leave each other alone.
import cluster from 'node:cluster';
import { clusterPrimary, clusterWorker } from '../../../src/adapters/transports/cluster/index.js';
import { systemClock } from '../../../src/runtime/system-clock.js';

const [serialization, count, mode] = process.argv.slice(2);

if (cluster.isPrimary) {
  cluster.setupPrimary({ serialization });
  if (mode !== 'forgetful') clusterPrimary();
  if (mode !== 'forgetful') clusterPrimary();
  for (let i = 0; i < Number(count); i++) cluster.fork();
  cluster.on('message', (worker, report) => report?.report && process.send({ ...report, worker: worker.id }));
  process.on('message', (order) => cluster.workers[order.worker].send(order));
  process.on('disconnect', () => process.exit());
} else {
  // No answer will come, so the wait for one may as well be short.
  const { setTimer } = systemClock;
  if (mode === 'forgetful') systemClock.setTimer = (delayMs, callback) => setTimer(delayMs / 5, callback);
  const { transport, peers } = clusterWorker();
  // A frame may still arrive after `disconnect`. Without a callback, reporting it would end the worker.
  const report = (report, fields = {}) => process.send({ report, ...fields }, () => {});
  transport.listen((from, frame) => report('frame', { from, frame: Buffer.from(frame).toString('base64') }));
  const problems = [];
  if (mode !== 'forgetful') transport.on('problem', (error) => problems.push(error.message));
  const actions = {
    readBriefly: () => peers.read('f', { signal: AbortSignal.timeout(300) }),
    send(to, base64) {
      // The frame is a view into a larger buffer, as the link's may be.
      transport.send(to, Buffer.from(`AAAA${base64}`, 'base64').subarray(3));
    },
    read: (fleet) => peers.read(fleet, {}),
    swap: (fleet, expected, next) => peers.swap(fleet, expected ?? undefined, next, {}),
    giveUp(early) {
      const controller = new AbortController();
      if (early) controller.abort(new Error('gave up'));
      const swapped = peers.swap(`abandoned ${early}`, undefined, 'x', { signal: controller.signal });
      controller.abort(new Error('gave up'));
      return swapped;
    },
    describe: () => [Object.keys(clusterWorker()), clusterWorker().transport === transport, peers.outlivesMembers],
    noise() {
      for (const message of [null, 'text', 7, { 'covey/1': null }, { 'covey/1': { type: 'swap' } }])
        process.send(message);
    },
    flood(to) {
      for (let i = 0; i < 20; i++) transport.send(to, new Uint8Array(2 ** 20));
      return transport.stats().framesDropped;
    },
    async disconnect() {
      const pending = peers.read('f', {}).catch(() => {});
      cluster.worker.disconnect();
      await new Promise((resolve) => process.once('disconnect', resolve));
      await pending;
      transport.send('worker-1', Uint8Array.of(1));
      console.log(await peers.read('f', {}).catch((error) => error.message));
      console.log(problems.at(-1));
      await transport.close();
      console.log(await peers.read('f', {}).catch((error) => error.message));
    },
  };
  process.on('message', async ({ order, action, values }) => {
    if (!action) return;
    const outcome = await (async () => ({ value: await actions[action](...values) }))().catch((error) => ({
      error: error.message,
    }));
    report('done', { order, ...outcome });
  });
  report('ready', { id: transport.id, pid: process.pid });
}
