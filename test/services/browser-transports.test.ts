import { once } from 'node:events';
import { createServer } from 'node:http';
import { fileURLToPath } from 'node:url';
import { webSocketRelay } from 'covey-cache/websocket';
import { build } from 'esbuild';
import { chromium } from 'playwright-core';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocketServer } from 'ws';

const program = `
  import { broadcastChannelTransport } from './adapters/transports/broadcast-channel.ts';
  import { messagePortTransport } from './adapters/transports/message-port.ts';
  import { webSocketTransport } from './entries/websocket.ts';
  import { transportConformance } from './testing/transport-conformance.ts';

  const url = 'ws://' + location.host;
  const kinds = {
    websocket: (ids) => Promise.all(ids.map((id) => webSocketTransport({ url, id, token: 'token' }))),
    broadcast: (ids) => ids.map((id) => broadcastChannelTransport({ id })),
    port: (ids) => {
      const all = ids.map((id) => messagePortTransport({ id }));
      for (const [i, a] of all.entries()) {
        for (const b of all.slice(i + 1)) {
          const { port1, port2 } = new MessageChannel();
          a.connect(b.id, port1);
          b.connect(a.id, port2);
        }
      }
      return all;
    },
  };
  globalThis.conform = async (kind) => {
    const connect = async (ids) => {
      const transports = await kinds[kind](ids);
      return { transports, close: () => Promise.all(transports.map((transport) => transport.close())) };
    };
    const outcomes = [];
    for (const { name, run } of transportConformance(connect, { timeoutMs: 20000 })) {
      outcomes.push(await run().then(() => 'passed', (error) => name + ': ' + error.message));
    }
    return outcomes;
  };
  globalThis.intrude = () => webSocketTransport({ url, id: 'x', token: 'wrong' }).catch((error) => error.code);
`;

test('the WebSocket, BroadcastChannel and MessagePort transports conform in Chromium', async () => {
  const source = fileURLToPath(new URL('../../src/', import.meta.url));
  const bundle = await build({
    stdin: { contents: program, resolveDir: source },
    alias: { '#sha256': `${source}core/sha256-portable.ts` },
    tsconfigRaw: {},
    platform: 'browser',
    bundle: true,
    write: false,
  });
  const server = createServer((_, response) => response.end()).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const relay = await webSocketRelay({ WebSocketServer, server, token: 'token' });
  onTestFinished(() => relay.close());
  const browser = await chromium.launch({ executablePath: '/usr/bin/chromium' });
  onTestFinished(() => browser.close());

  const page = await browser.newPage();
  await page.goto(`http://127.0.0.1:${relay.port}`);
  await page.evaluate(bundle.outputFiles[0].text);
  for (const kind of ['websocket', 'broadcast', 'port']) {
    expect([kind, new Set(await page.evaluate(`conform('${kind}')`))]).toEqual([kind, new Set(['passed'])]);
  }
  expect(await page.evaluate('intrude()')).toBe('FORBIDDEN');
});
