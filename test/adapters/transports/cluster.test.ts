import { fork } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { clusterWorker } from '../../../src/adapters/transports/cluster/index.js';
import { transportConformance } from '../../../src/testing/transport-conformance.js';
import { compiled } from '../../support/bundle.js';
import { keepsRegister, until } from '../../support/transport-rig.js';

/** Starts a real cluster, and gives a stand-in for each worker that passes every call on to it. */
async function startCluster(serialization: string, count: number, mode = '') {
  const program = compiled('test/adapters/transports/cluster-program.ts');
  const primary = fork(program, [serialization, `${count}`, mode], { execArgv: [], silent: true });
  const reports = new EventEmitter().setMaxListeners(0);
  let output = '';
  for (const stream of [primary.stdout, primary.stderr]) {
    stream.on('data', (text) => {
      output += text;
    });
  }
  primary.on('message', (message) => reports.emit(`${message.report} ${message.order ?? message.worker}`, message));
  let orders = 0;
  const standIn = async (worker: number) => {
    const [{ id, pid }] = await once(reports, `ready ${worker}`);
    const ask = async (action, ...values) => {
      primary.send({ worker, order: ++orders, action, values });
      const [{ value, error }] = await once(reports, `done ${orders}`);
      if (error) throw new Error(error);
      return value;
    };
    const listen = (receiver) => {
      const listener = ({ from, frame }) => receiver(from, Buffer.from(frame, 'base64'));
      reports.on(`frame ${worker}`, listener);
      return () => void reports.off(`frame ${worker}`, listener);
    };
    return { id, pid, ask, listen, send: (to, frame) => void ask('send', to, Buffer.from(frame).toString('base64')) };
  };
  const workers = await Promise.all(Array.from({ length: count }, (_, i) => standIn(i + 1)));
  const stop = async () => {
    primary.kill();
    // The pipes close once the workers, which end with their primary, have gone too.
    await once(primary, 'close');
  };
  return { workers, stop, output: () => output };
}

describe.each(['json', 'advanced'])('%s serialization', (serialization) => {
  let cluster;
  beforeAll(async () => {
    cluster = await startCluster(serialization, 3);
  });
  afterAll(() => cluster.stop());

  /** A membership call passes through the primary after every frame sent before it, and so waits for those. */
  const settle = async () => {
    for (let lap = 0; lap < 2; lap++) await Promise.all(cluster.workers.map(({ ask }) => ask('read', 'none')));
  };
  const connect = () => ({ transports: cluster.workers, absentId: 'worker-99', close: settle });
  // Workers do not choose their ids, so the case about awkward ones has nothing to try.
  for (const { name, run } of transportConformance(connect, { timeoutMs: 20_000 })) {
    if (name !== 'treats ids as plain text') test(name, run);
  }

  let turn = 0;
  keepsRegister('the register', () => {
    const { ask } = cluster.workers[turn++ % 3];
    return { read: (fleet) => ask('read', fleet), swap: (fleet, expected, next) => ask('swap', fleet, expected, next) };
  });

  test('a swap given up beforehand is not made, and one under way rejects at once', async () => {
    const [{ ask }] = cluster.workers;
    for (const early of [true, false]) await expect(ask('giveUp', early)).rejects.toThrow('gave up');
    expect(await ask('read', 'abandoned true')).toBeUndefined();
  });

  test('a worker has one pair, ready to spread', async () => {
    expect(await cluster.workers[0].ask('describe')).toEqual([['transport', 'peers'], true, true]);
  });

  test('a worker queues a bounded amount for its primary', async () => {
    expect(await cluster.workers[0].ask('flood', 'worker-99')).toBeGreaterThan(10);
  });

  test('odd messages, a killed worker and a closed channel harm nobody, and the record stays', async () => {
    const [survivor, killed, leaver] = cluster.workers;
    await killed.ask('swap', 'f', undefined, 'kept');
    await survivor.ask('noise');
    process.kill(killed.pid, 'SIGKILL');
    void leaver.ask('disconnect');
    await until(() => {
      for (const to of [killed.id, leaver.id, '__proto__']) survivor.send(to, Uint8Array.of(1));
      expect(cluster.output()).toMatch(
        /^UNAVAILABLE: the channel to the primary.*\n.*frames are dropped.*\nCLOSED: .*\n$/,
      );
    });
    expect(await survivor.ask('read', 'f')).toBe('kept');
  });
});

test('a worker whose primary forgot its call is told so, however it uses the channel', async () => {
  const cluster = await startCluster('json', 3, 'forgetful');
  onTestFinished(cluster.stop);
  const [patient, hasty, sender] = cluster.workers;
  const cause = /UNAVAILABLE.*has called clusterPrimary.*PM2.*hostFleet/;
  sender.send(patient.id, Uint8Array.of(1));
  await expect(hasty.ask('readBriefly')).rejects.toThrow(/timeout/);
  await expect(hasty.ask('readBriefly')).rejects.toThrow(cause);
  await expect(patient.ask('read', 'f')).rejects.toThrow(cause);
  await until(() => expect(cluster.output().match(/CoveyWarning.*clusterPrimary/g)).toHaveLength(3));
});

test('clusterWorker outside a worker is refused', () => {
  expect(clusterWorker).toThrow(/outside a worker/);
});
