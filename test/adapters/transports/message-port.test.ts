import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { describe, expect, onTestFinished, test } from 'vitest';
import { broadcastChannelTransport } from '../../../src/adapters/transports/broadcast-channel.js';
import { messagePortTransport } from '../../../src/adapters/transports/message-port.js';
import { transportConformance } from '../../../src/testing/transport-conformance.js';
import { bytes, reaches, until, watch } from '../../support/transport-rig.js';

/** Only what a browser's port has. */
const asInBrowser = (port) =>
  Object.fromEntries(
    ['postMessage', 'addEventListener', 'removeEventListener', 'start'].map((m) => [m, port[m].bind(port)]),
  );

describe('MessagePort', () => {
  const cases = transportConformance((ids) => {
    const transports = ids.map((id) => messagePortTransport({ id }));
    for (const [i, a] of transports.entries()) {
      for (const b of transports.slice(i + 1)) {
        const { port1, port2 } = new MessageChannel();
        a.connect(b.id, port1);
        b.connect(a.id, asInBrowser(port2));
      }
    }
    return { transports, close: () => Promise.all(transports.map((transport) => transport.close())) };
  });
  for (const { name, run } of cases) test(name, run);
});

test('both reach a real worker thread, which ends when its transports are closed', async () => {
  const program = `
    import('tsx/esm/api').then(async ({ tsImport }) => {
      const { parentPort, workerData } = require('node:worker_threads');
      const { messagePortTransport } = await tsImport('../../../src/adapters/transports/message-port.ts', workerData);
      const { broadcastChannelTransport } = await tsImport('../../../src/adapters/transports/broadcast-channel.ts', workerData);
      const id = 'worker';
      for (const echo of [broadcastChannelTransport({ id }), messagePortTransport({ id, ports: { main: parentPort } })]) {
        echo.listen((from, frame) => { echo.send(from, frame); echo.close(); });
      }
    });`;
  const worker = new Worker(program, { eval: true, workerData: import.meta.url });
  onTestFinished(() => void worker.terminate());
  const exited = once(worker, 'exit');
  for (const transport of [
    messagePortTransport({ id: 'main', ports: { worker } }),
    broadcastChannelTransport({ id: 'main' }),
  ]) {
    const main = watch(transport);
    await until(() => {
      main.send('worker', bytes('echo'));
      expect(main.heard).toEqual(['worker echo']);
    });
  }
  expect(await exited).toEqual([0]);
});

test('a blocked thread costs bounded memory, and is sent to again once it has caught up', async () => {
  const { port1, port2 } = new MessageChannel();
  const a = watch(messagePortTransport({ id: 'a', ports: { b: port1 } }));
  const b = watch(messagePortTransport({ id: 'b', ports: { a: port2 } }));
  await reaches(b, a, 'ready');
  const frame = new Uint8Array(2 ** 20);
  for (let i = 0; i < 20; i++) a.send('b', frame);
  expect([a.stats().framesDropped, a.problems]).toEqual([13, [expect.stringMatching(/^OVERLOADED/)]]);
  await until(() => {
    a.send('b', frame);
    expect(b.heard.length).toBeGreaterThan(20);
  });
});

test("a port's other messages are ignored, and malformed ones are counted", async () => {
  const { port1, port2 } = new MessageChannel();
  const a = watch(messagePortTransport({ id: 'a', ports: { b: port1 } }));
  for (const message of [null, 'text', { job: 1 }, { 'covey/1': 'no frame' }, { 'covey/1': bytes('v1') }]) {
    port2.postMessage(message);
  }
  await until(() => expect(a.heard).toEqual(['b v1']));
  expect(a.stats().rejected).toBe(1);
});

test('bad options are named', () => {
  expect(() => messagePortTransport({ id: 'a', ports: { b: {} } })).toThrow(/the port to "b" must be/);
  expect(() => messagePortTransport({ id: 'a', ports: new Map() })).toThrow(/plain object/);
});
