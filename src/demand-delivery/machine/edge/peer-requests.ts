import type { NodeId } from '../../../core/peer.js';
import type { Message } from '../../messages.js';
import { mountOf } from '../mounts.js';
import type { EdgeParts } from './parts.js';

const MAX_DEFERRED = 1024;

/** Answers other edges' requests for files. */
export class PeerRequests {
  readonly #parts: EdgeParts;
  /**
   * Requests for files that this edge is still claiming. The arbiter grants this edge's claim and sends b here, and b's
   * request may overtake the grant. A refusal would send b to the origin too, so the request waits for the grant.
   */
  #deferred: { from: NodeId; request: Message<'fetch'> }[] = [];

  constructor(parts: EdgeParts) {
    this.#parts = parts;
  }

  /** An unfinished file is passed on only by the edge that reads it from the origin, so edges never wait in a circle. */
  onFetch(from: NodeId, request: Message<'fetch'>): void {
    const { settings, step, index, selector } = this.#parts;
    const { id, path, origin, version } = request;
    const ours = mountOf(settings.mounts, path)?.origin === origin;
    const copy = ours ? index.find(step.now, path, version, 'edge') : undefined;
    // A range is not served from an unfinished file: it would end while its bytes are still unverified.
    const searches = ours && !copy && request.end === undefined ? selector.matching(request) : [];
    const source = copy ?? searches.find(({ phase }) => phase.name === 'from-origin');
    if (source) step.emit({ type: 'serve', to: from, request, fetch: source.id, copy });
    else if (searches.some(({ phase }) => phase.name === 'claiming') && this.#deferred.length < MAX_DEFERRED) {
      this.#deferred.push({ from, request });
    } else step.send(from, { type: 'refuse', id, path });
  }

  retryDeferred(): void {
    for (const { from, request } of this.#deferred.splice(0)) this.onFetch(from, request);
  }

  forget(peer: NodeId): void {
    this.#deferred = this.#deferred.filter(({ from }) => from !== peer);
  }
}
