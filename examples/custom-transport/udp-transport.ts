// A transport over UDP. It may lose or reorder frames: Covey mends that. It has no authentication, so it stays on loopback.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import type { Transport } from 'covey-cache';

export async function udpTransport(): Promise<Transport & { close(): void }> {
  const socket = createSocket('udp4').bind(0, '127.0.0.1');
  await once(socket, 'listening');
  return {
    id: String(socket.address().port),
    maxFrameBytes: 1200,
    // With a callback, a datagram that cannot be sent is simply lost.
    send: (to, frame) => socket.send(frame, Number(to), '127.0.0.1', () => {}),
    listen(receiver) {
      const onMessage = (frame: Buffer, from: { port: number }): void => receiver(String(from.port), frame);
      socket.on('message', onMessage);
      return () => void socket.off('message', onMessage);
    },
    close: () => void socket.close(),
  };
}
