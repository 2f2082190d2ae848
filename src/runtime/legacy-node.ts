import type { EventEmitter } from 'eventemitter3';
import type { Service } from '../core/adapters.js';
import { NodeEmitter, type NodeEvents } from './node-events.js';
import './node.js';

export abstract class NodeService<Events extends NodeEvents> extends NodeEmitter<Events> implements Service {
  #closing: Promise<void> | undefined;

  close(): Promise<void> {
    this.#closing ??= this.shutDown();
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  protected abstract shutDown(): Promise<void>;
}

/** A facade as the driver sees it: only the events that all nodes have. */
export function commonEvents<Events extends NodeEvents>(node: NodeService<Events>): EventEmitter<NodeEvents> {
  return node as unknown as EventEmitter<NodeEvents>;
}

export function reportError<Events extends NodeEvents>(node: NodeService<Events>, error: unknown): void {
  if (!commonEvents(node).emit('error', error)) console.error(error);
}
