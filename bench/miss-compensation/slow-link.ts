import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

export const ROUND_TRIP_MS = 2;

/** A relay on loopback that delays each direction by half the round trip, and paces it. */
export async function slowLink(targetPort: number, megabits: number) {
  const sockets = new Set<Socket>();
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ host: '127.0.0.1', port: targetPort, noDelay: true });
    for (const [from, to] of [
      [near, far],
      [far, near],
    ] as const) {
      sockets.add(from);
      relay(from, to, megabits * 125);
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    address: `127.0.0.1:${(server.address() as AddressInfo).port}`,
    [Symbol.dispose](): void {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}

function relay(from: Socket, to: Socket, bytesPerMs: number): void {
  const queue: { dueAt: number; chunk: Buffer }[] = [];
  let freeAt = 0;
  // Timers are good to a millisecond, which is the whole delay, so the last stretch is polled.
  const pump = (): void => {
    for (let next = queue[0]; next; next = queue[0]) {
      const waitMs = next.dueAt - performance.now();
      if (waitMs > 0) return void (waitMs > 3 ? setTimeout(pump, waitMs - 2) : setImmediate(pump));
      to.write(next.chunk);
      queue.shift();
    }
  };
  from.on('data', (chunk) => {
    freeAt = Math.max(freeAt, performance.now()) + chunk.length / bytesPerMs;
    if (queue.push({ dueAt: freeAt + ROUND_TRIP_MS / 2, chunk }) === 1) pump();
  });
  from.on('error', () => to.destroy()).on('close', () => to.destroy());
}
