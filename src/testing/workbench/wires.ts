import type { NodeId } from '../../core/peer.js';
import type { Exchange } from '../transcript.js';

/** The workbench's stand-in for the link: the messages in flight, and which pairs of nodes have a session. */
export class Wires {
  /** Oldest first. Tests may take messages out, or put them in. */
  readonly inFlight: Exchange[] = [];
  readonly #sessions = new Set<string>();
  readonly #contents = new WeakMap<Exchange, Uint8Array>();

  /** With `content`, the message is the header of a transfer. */
  send(exchange: Exchange, content?: Uint8Array): void {
    this.inFlight.push(exchange);
    if (content) this.#contents.set(exchange, content);
  }

  /** Removes the oldest message that matches. `opens` says that it is the first of a session. */
  take(
    matches: (exchange: Exchange) => boolean,
  ): { exchange: Exchange; opens: boolean; content?: Uint8Array } | undefined {
    const index = this.inFlight.findIndex(matches);
    const [exchange] = index < 0 ? [] : this.inFlight.splice(index, 1);
    if (!exchange) return undefined;
    const opens = !this.#sessions.has(pair(exchange.from, exchange.to));
    this.#sessions.add(pair(exchange.from, exchange.to));
    return { exchange, opens, content: this.#contents.get(exchange) };
  }

  /** Ends the session between two nodes, and loses what is in flight. Returns whether there was either. */
  cut(a: NodeId, b: NodeId): boolean {
    const kept = this.inFlight.filter(({ from, to }) => pair(from, to) !== pair(a, b));
    const lost = kept.length < this.inFlight.length;
    this.inFlight.splice(0, this.inFlight.length, ...kept);
    return this.#sessions.delete(pair(a, b)) || lost;
  }
}

function pair(a: NodeId, b: NodeId): string {
  return a < b ? `${a}\0${b}` : `${b}\0${a}`;
}
