import type { Cancel, NodeId, Transport } from '../../core/adapters.js';
import { checkNodeId } from '../../core/settings.js';
import { outsideCalls } from '../../runtime/call-context.js';
import { soon } from '../../runtime/soon.js';
import { systemClock } from '../../runtime/system-clock.js';

type Receiver = (from: NodeId, frame: Uint8Array) => void;

/** How long frames may follow each other without a turn of the event loop, and how many at least. */
const MAX_RUN_MS = 10;
const MIN_RUN_FRAMES = 16;

/**
 * Returns a function that runs deliveries in order, each in a microtask. A loop of awaited calls would then let no timer
 * fire, and every lease would lapse. So after a long run, they wait for a turn of the event loop.
 */
function deliveryQueue(): (deliver: () => void) => void {
  let run: { readonly since: number; frames: number; readonly cancel: Cancel } | undefined;
  const held: (() => void)[] = [];
  const endRun = (): void => {
    run?.cancel();
    run = undefined;
  };
  return (deliver) => {
    run ??= { since: systemClock.now(), frames: 0, cancel: systemClock.setTimer(0, endRun, { background: true }) };
    const isLong = ++run.frames > MIN_RUN_FRAMES && systemClock.now() - run.since > MAX_RUN_MS;
    if (held.length === 0 && (!isLong || typeof MessageChannel !== 'function')) soon(deliver);
    else if (held.push(deliver) === 1) {
      // Not a timer, which a test may have faked, and which would then hold the frames for ever.
      const { port1, port2 } = new MessageChannel();
      port1.onmessage = () => {
        port1.close();
        endRun();
        for (const each of held.splice(0)) soon(each);
      };
      port2.postMessage(undefined);
    }
  };
}

/** Transports that reach each other within one process. Frames arrive in order, as a rule in a microtask. */
export function memoryNetwork(): { transport(id: NodeId): Transport } {
  const receivers = new Map<NodeId, Set<Receiver>>();
  const transports = new Map<NodeId, Transport>();
  const enqueue = deliveryQueue();
  const create = (id: NodeId): Transport => {
    const own = new Set<Receiver>();
    receivers.set(id, own);
    return {
      id,
      send(to, frame) {
        // A receiver must not inherit the sender's async context.
        outsideCalls(() =>
          enqueue(() => {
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
