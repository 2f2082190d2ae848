import type { NodeId } from '../../../core/adapters.js';
import { type Fields, fieldsOf } from '../fields.js';

/** Covey's messages travel under this one property, which sets them apart from the application's and names their format. */
const TAG = 'covey/1';

/** Frames are base64 and "no record" is null, so that both of Node's serialization modes carry them. */
export type Message =
  | { type: 'frame'; peer: NodeId; frame: string }
  | { type: 'read'; call: string; fleet: string }
  | { type: 'swap'; call: string; fleet: string; expected: string | null; next: string }
  | { type: 'record'; call: string; record: string | null };

export function tagged(message: Message): Fields {
  return { [TAG]: message };
}

/** Undefined for a message without Covey's tag, which belongs to the application. */
export function untagged(received: unknown): Message | 'malformed' | undefined {
  const body = fieldsOf(received)[TAG];
  if (body === undefined) return undefined;
  const { type, peer, frame, call, fleet, expected, next, record } = fieldsOf(body);
  if (type === 'frame' && isText(peer) && isText(frame)) return { type, peer, frame };
  if (!isText(call)) return 'malformed';
  if (type === 'record' && isRecord(record)) return { type, call, record };
  if (type === 'read' && isText(fleet)) return { type, call, fleet };
  if (type === 'swap' && isText(fleet) && isRecord(expected) && isText(next))
    return { type, call, fleet, expected, next };
  return 'malformed';
}

/** A worker's node id. It is unique, because a primary never reuses a worker's number. */
export function idOf(worker: { id: number }): NodeId {
  return `worker-${worker.id}`;
}

export function numberIn(id: NodeId): number {
  return Number(/^worker-([1-9]\d*)$/.exec(id)?.[1]);
}

function isText(value: unknown): value is string {
  return typeof value === 'string';
}

function isRecord(value: unknown): value is string | null {
  return value === null || isText(value);
}
