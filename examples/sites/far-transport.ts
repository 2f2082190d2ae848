import type { NodeId, Transport } from 'covey-cache';

/** Holds back each frame for another site, as an ocean would. */
export function withDistance(transport: Transport, isNear: (id: NodeId) => boolean, delayMs: number): Transport {
  return {
    id: transport.id,
    maxFrameBytes: transport.maxFrameBytes,
    listen: (receiver) => transport.listen(receiver),
    send(to, frame) {
      if (isNear(to)) transport.send(to, frame);
      else setTimeout(() => transport.send(to, frame), delayMs).unref();
    },
  };
}
