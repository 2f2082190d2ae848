import type { NodeId, Transport } from '../../core/adapters.js';
import { checkNodeId } from '../../core/settings.js';
import { outsideCalls } from '../../runtime/call-context.js';
import { soon } from '../../runtime/soon.js';

type Receiver = (from: NodeId, frame: Uint8Array) => void;

/** Transports that reach each other within one process. Frames arrive in order, in a microtask. */
export function memoryNetwork(): { transport(id: NodeId): Transport } {
  const receivers = new Map<NodeId, Set<Receiver>>();
  const transports = new Map<NodeId, Transport>();
  const create = (id: NodeId): Transport => {
    const own = new Set<Receiver>();
    receivers.set(id, own);
    return {
      id,
      send(to, frame) {
        // A receiver must not inherit the sender's async context.
        outsideCalls(() =>
          soon(() => {
            for (const receiver of receivers.get(to) ?? []) receiver(id, frame);
          }),
        );
      },
      listen(receiver) {
        own.add(receiver);
        return () => void own.delete(receiver);
      },
    };
  };
  return {
    transport(id) {
      // One transport object per id, so that a second node of the same kind and name under that id is refused.
      const transport = transports.get(id) ?? create(checkNodeId('id', id));
      transports.set(id, transport);
      return transport;
    },
  };
}
