import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import type { Transport } from '../../src/index.js';

const HOST = '127.0.0.1';

/** One instance's network, which can be unplugged: its connections to Redis, and its transport. */
export interface Cable extends AsyncDisposable {
  readonly redisPort: number;
  readonly transport: Transport;
  unplug(): void;
  plugIn(): void;
}

export async function layCable(redisPort: number, transport: Transport): Promise<Cable> {
  const sockets = new Set<Socket>();
  let plugged = true;
  let waiting: Socket[] = [];
  const relay = (near: Socket): void => {
    const far = connect({ host: HOST, port: redisPort, noDelay: true });
    for (const [from, to] of [
      [near, far],
      [far, near],
    ] as const) {
      sockets.add(from);
      from.on('error', () => undefined).on('close', () => to.destroy());
      from.pipe(to);
    }
  };
  // A client that dials while unplugged is kept waiting, so it is back at once and loses no time to backing off.
  const server = createServer({ noDelay: true }, (socket) => (plugged ? relay(socket) : waiting.push(socket)));
  await once(server.listen(0, HOST), 'listening');
  const unplug = (): void => {
    plugged = false;
    for (const socket of sockets) socket.destroy();
    sockets.clear();
  };
  return {
    redisPort: (server.address() as AddressInfo).port,
    transport: {
      id: transport.id,
      maxFrameBytes: transport.maxFrameBytes,
      send: (to, frame) => void (plugged && transport.send(to, frame)),
      listen: (receiver) => transport.listen((from, frame) => void (plugged && receiver(from, frame))),
    },
    unplug,
    plugIn() {
      plugged = true;
      waiting.forEach(relay);
      waiting = [];
    },
    async [Symbol.asyncDispose]() {
      unplug();
      server.close();
    },
  };
}
