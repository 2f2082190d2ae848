import { expect, test } from 'vitest';
import { memoryNetwork } from '../../src/adapters/transports/memory.js';

test('frames that answer each other without end let timers fire, and stay in order', async () => {
  const network = memoryNetwork();
  const [a, b] = [network.transport('a'), network.transport('b')];
  let fired = false;
  setTimeout(() => (fired = true), 1);
  let [sent, received, inOrder] = [0, 0, true];
  const send = () => a.send('b', new Uint8Array(Uint32Array.of(sent++).buffer));
  await new Promise((resolve) => {
    b.listen((_, frame) => {
      inOrder &&= new Uint32Array(frame.buffer)[0] === received++;
      if (!fired && sent < 3_000_000) send();
      else if (received === sent) resolve();
    });
    for (let count = 0; count < 3; count++) send();
  });
  expect({ fired, inOrder }).toEqual({ fired: true, inOrder: true });
});
