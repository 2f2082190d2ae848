import type { Cancel, NodeId } from '../../../core/adapters.js';
import type { CallId } from '../../../core/inputs.js';
import { trimOldest } from '../../../core/recency.js';
import { MAX_NOTED_CLIENTS, storeTimeMs } from '../../limits.js';
import type { FileCopyRole, Message } from '../../messages.js';
import type { Copy, LocalCopies } from './local-copies.js';
import type { ClientStep } from './step.js';

interface PlacementOrder {
  readonly copy: Copy;
  /** The write that waits for these replicas, if one does. */
  readonly calls: readonly CallId[];
  /** The role of the first client that takes the copy. The others become backups. */
  readonly role: FileCopyRole;
  /** How many other clients are to store the copy. */
  readonly replicas: number;
  /** A write needs all its replicas or none, and waits up to `timeoutMs` for more clients to appear. */
  readonly forWrite?: boolean;
  /** Clients that count as having taken the copy without being asked. */
  readonly assumed?: readonly NodeId[];
  /** The clients to ask, in place of those that the server would suggest. */
  readonly only?: readonly NodeId[];
  /** `taken`: how many have it. `sent`: some other client may have the content, even if none has said so. */
  done(result: { ok: boolean; taken: number; sent: boolean }): void;
}

interface Placement extends PlacementOrder {
  readonly id: number;
  readonly kept: Set<NodeId>;
  readonly giveUpAt: number;
  candidates: NodeId[];
  asked: NodeId | undefined;
  sent: boolean;
  cancel: Cancel | undefined;
}

/**
 * Has other clients store a copy: as backups of a write, in place of a keeper that was lost, or as successors of a client
 * that shuts down. A placement is one such effort. It asks the server for candidates, and offers the copy to one after another.
 */
export class Replication {
  readonly #step: ClientStep;
  readonly #localCopies: LocalCopies;
  readonly #placements = new Map<number, Placement>();
  /** The clients whose last answer to an offer was none or no, oldest first. They are asked last. */
  readonly #unwilling = new Set<NodeId>();

  constructor(step: ClientStep, localCopies: LocalCopies) {
    this.#step = step;
    this.#localCopies = localCopies;
  }

  place(order: PlacementOrder): void {
    const { now, settings } = this.#step;
    const placement: Placement = {
      ...order,
      id: this.#step.nextId(),
      kept: new Set(order.assumed),
      giveUpAt: now + settings.timeoutMs,
      candidates: [...(order.only ?? [])],
      asked: undefined,
      sent: false,
      cancel: undefined,
    };
    this.#placements.set(placement.id, placement);
    if (order.only) this.#offerNext(placement);
    else this.#findReplicas(placement);
  }

  onCandidates({ id, clients }: Message<'keepers'>): void {
    const placement = this.#placements.get(id);
    if (!placement || placement.asked !== undefined) return;
    const candidates = clients
      .filter((client) => !placement.kept.has(client))
      .sort((a, b) => Number(this.#unwilling.has(a)) - Number(this.#unwilling.has(b)));
    // A backup publishes the version that it receives. With too few candidates the write is going to fail, so the copy
    // is offered to none of them, and the caller can be told that nothing was changed.
    const tooFew = placement.forWrite && candidates.length + placement.kept.size < placement.replicas;
    placement.candidates = tooFew ? [] : candidates;
    this.#offerNext(placement);
  }

  onAnswer(from: NodeId, { id, answer, keepsConflicts }: Message<'offer-answer'>): void {
    const placement = this.#placements.get(id);
    if (placement?.asked !== from) return;
    if (answer === 'refused') this.#passOver(placement, from);
    else if (placement.copy.supersededBy && !keepsConflicts && !placement.forWrite) this.#offerNext(placement);
    else if (answer === 'wanted') this.#transmit(placement, from);
    else {
      placement.kept.add(from);
      this.#unwilling.delete(from);
      this.#offerNext(placement);
    }
  }

  onPeerReset(peer: NodeId): void {
    for (const placement of [...this.#placements.values()]) if (placement.asked === peer) this.#offerNext(placement);
  }

  #findReplicas(placement: Placement): void {
    const step = this.#step;
    if (step.now >= placement.giveUpAt || (step.serverClosed && step.leaving)) {
      this.#finish(placement, false);
      return;
    }
    const { path, version } = placement.copy;
    step.tell({ type: 'find-keepers', path, id: placement.id, stamp: version.stamp });
    this.#after(placement, step.settings.leaseMs / 4, () => this.#findReplicas(placement));
  }

  #offerNext(placement: Placement): void {
    const { copy, kept, replicas, forWrite } = placement;
    const { leaseMs } = this.#step.settings;
    const asked = placement.candidates.shift();
    placement.asked = asked;
    if (kept.size >= replicas) this.#finish(placement, true);
    else if (!this.#localCopies.all.has(copy)) this.#finish(placement, false);
    else if (asked !== undefined) {
      this.#step.send(asked, { type: 'offer', ...offerOf(placement) });
      // A client that has the version reads it through before it answers. That of a write is new to all.
      const readMs = forWrite ? 0 : storeTimeMs(copy.version.size);
      this.#after(placement, leaseMs + readMs, () => this.#passOver(placement, asked));
    } else if (forWrite) this.#after(placement, leaseMs / 4, () => this.#findReplicas(placement));
    else this.#finish(placement, false);
  }

  #passOver(placement: Placement, client: NodeId): void {
    this.#unwilling.add(client);
    trimOldest(this.#unwilling, MAX_NOTED_CLIENTS);
    this.#offerNext(placement);
  }

  /** Sends the content. The receiver answers when it has saved the file, or has given up on its store. */
  #transmit(placement: Placement, to: NodeId): void {
    const { id, copy } = placement;
    placement.cancel?.();
    placement.sent = true;
    const header = { type: 'content', ...offerOf(placement), provisional: copy.provisional && copy.draft } as const;
    this.#step.start({ type: 'transmit', copy, to, header }, placement.calls, (result) => {
      if (!result.ok && result.damaged) this.#localCopies.onDamaged(copy);
      if (!this.#placements.has(id) || placement.asked !== to) return;
      const limitMs = 2 * this.#step.settings.timeoutMs + storeTimeMs(copy.version.size);
      if (result.ok) this.#after(placement, limitMs, () => this.#passOver(placement, to));
      else if (result.unreadable) this.#finish(placement, false);
      else this.#offerNext(placement);
    });
  }

  #after(placement: Placement, delayMs: number, action: () => void): void {
    placement.cancel?.();
    placement.cancel = this.#step.after(delayMs, action);
  }

  #finish(placement: Placement, ok: boolean): void {
    placement.cancel?.();
    this.#placements.delete(placement.id);
    placement.done({ ok, taken: placement.kept.size, sent: placement.sent });
  }
}

function offerOf({ id, copy, role, kept }: Placement): Omit<Message<'offer'>, 'type'> {
  const { path, version, supersededBy } = copy;
  return { path, id, version, role: kept.size === 0 ? role : 'backup', supersededBy };
}
