import type { Cancel, NodeId } from '../../../core/adapters.js';
import type { CallId } from '../../../core/inputs.js';
import type { FileCopyRole, Message } from '../../messages.js';
import type { Copy, LocalCopies } from './local-copies.js';
import type { ClientStep } from './step.js';

interface PlacementOrder {
  readonly copy: Copy;
  /** The write that waits for these replicas, if one does. */
  readonly calls: readonly CallId[];
  readonly role: FileCopyRole;
  /** How many other clients must store the copy. */
  readonly replicas: number;
  /** Whether to wait up to `timeoutMs` for more clients to appear, if too few of the present ones take the copy. */
  readonly waitForClients: boolean;
  /** `sent`: some other client may have the content, even if too few do. */
  done(result: { ok: boolean; sent: boolean }): void;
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
 * Has other clients store a copy: as backups of a write, or as successors of a client that shuts down. A placement is
 * one such effort. It asks the server for candidates, and offers the copy to one after another.
 */
export class Replication {
  readonly #step: ClientStep;
  readonly #localCopies: LocalCopies;
  readonly #placements = new Map<number, Placement>();

  constructor(step: ClientStep, localCopies: LocalCopies) {
    this.#step = step;
    this.#localCopies = localCopies;
  }

  place(order: PlacementOrder): void {
    const { now, settings } = this.#step;
    const placement: Placement = {
      ...order,
      id: this.#step.nextId(),
      kept: new Set(),
      giveUpAt: now + settings.timeoutMs,
      candidates: [],
      asked: undefined,
      sent: false,
      cancel: undefined,
    };
    this.#placements.set(placement.id, placement);
    this.#findReplicas(placement);
  }

  onCandidates({ id, clients }: Message<'keepers'>): void {
    const placement = this.#placements.get(id);
    if (!placement || placement.asked !== undefined) return;
    const candidates = clients.filter((client) => !placement.kept.has(client));
    // A backup publishes the version that it receives. With too few candidates the write is going to fail, so the copy
    // is offered to none of them, and the caller can be told that nothing was changed.
    placement.candidates = candidates.length + placement.kept.size >= placement.replicas ? candidates : [];
    this.#offerNext(placement);
  }

  onAnswer(from: NodeId, { id, answer }: Message<'offer-answer'>): void {
    const placement = this.#placements.get(id);
    if (placement?.asked !== from) return;
    if (answer === 'kept') placement.kept.add(from);
    if (answer === 'wanted') this.#transmit(placement, from);
    else this.#offerNext(placement);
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
    step.tell({ type: 'find-keepers', path: placement.copy.path, id: placement.id });
    this.#after(placement, step.settings.leaseMs / 4, () => this.#findReplicas(placement));
  }

  #offerNext(placement: Placement): void {
    const { id, copy, role, kept, replicas, waitForClients } = placement;
    const { leaseMs } = this.#step.settings;
    placement.asked = placement.candidates.shift();
    if (kept.size >= replicas) this.#finish(placement, true);
    else if (!this.#localCopies.all.has(copy)) this.#finish(placement, false);
    else if (placement.asked !== undefined) {
      this.#step.send(placement.asked, { type: 'offer', path: copy.path, id, version: copy.version, role });
      this.#after(placement, leaseMs, () => this.#offerNext(placement));
    } else if (waitForClients) this.#after(placement, leaseMs / 4, () => this.#findReplicas(placement));
    else this.#finish(placement, false);
  }

  /**
   * Sends the content, with no time limit: the receiver answers when it has saved the file, or else the link resets.
   */
  #transmit(placement: Placement, to: NodeId): void {
    const { id, copy, role } = placement;
    const { path, version, provisional, draft } = copy;
    placement.cancel?.();
    placement.sent = true;
    const header = { type: 'content', path, id, version, role, provisional: provisional && draft } as const;
    this.#step.start({ type: 'transmit', copy, to, header }, placement.calls, (result) => {
      if (result.ok) return;
      if (result.damaged) this.#localCopies.onDamaged(copy);
      if (this.#placements.has(id) && placement.asked === to) this.#offerNext(placement);
    });
  }

  #after(placement: Placement, delayMs: number, action: () => void): void {
    placement.cancel?.();
    placement.cancel = this.#step.after(delayMs, action);
  }

  #finish(placement: Placement, ok: boolean): void {
    placement.cancel?.();
    this.#placements.delete(placement.id);
    placement.done({ ok, sent: placement.sent });
  }
}
