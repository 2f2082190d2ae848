import type { Cancel, NodeId } from '../../../core/adapters.js';
import type { Message, Role } from '../../messages.js';
import type { ClientTurn } from './step.js';
import type { Copy, Holdings } from './local-copies.js';

interface PlacementOrder {
  readonly copy: Copy;
  readonly role: Role;
  /** How many other clients must keep it. */
  readonly keepers: number;
  /** Whether to wait up to `timeoutMs` for more clients to appear, when those that there are will not do. */
  readonly patient: boolean;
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

/** Has other clients keep a copy: as backups of a close, or as heirs of a client that shuts down. */
export class Placements {
  readonly #turn: ClientTurn;
  readonly #holdings: Holdings;
  readonly #placements = new Map<number, Placement>();

  constructor(turn: ClientTurn, holdings: Holdings) {
    this.#turn = turn;
    this.#holdings = holdings;
  }

  place(order: PlacementOrder): void {
    const { now, settings } = this.#turn;
    const placement: Placement = {
      ...order,
      id: this.#turn.nextId(),
      kept: new Set(),
      giveUpAt: now + settings.timeoutMs,
      candidates: [],
      asked: undefined,
      sent: false,
      cancel: undefined,
    };
    this.#placements.set(placement.id, placement);
    this.#findKeepers(placement);
  }

  onKeepers({ id, clients }: Message<'keepers'>): void {
    const placement = this.#placements.get(id);
    if (!placement || placement.asked !== undefined) return;
    const candidates = clients.filter((client) => !placement.kept.has(client));
    // A backup publishes what it gets, so none is made for a close that is bound to fail.
    placement.candidates = candidates.length + placement.kept.size >= placement.keepers ? candidates : [];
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

  #findKeepers(placement: Placement): void {
    const turn = this.#turn;
    if (turn.now >= placement.giveUpAt || (turn.serverClosed && turn.leaving)) {
      this.#finish(placement, false);
      return;
    }
    turn.tell({ type: 'find-keepers', path: placement.copy.path, id: placement.id });
    this.#after(placement, turn.settings.leaseMs / 4, () => this.#findKeepers(placement));
  }

  #offerNext(placement: Placement): void {
    const { id, copy, role, kept, keepers, patient } = placement;
    const { leaseMs } = this.#turn.settings;
    placement.asked = placement.candidates.shift();
    if (kept.size >= keepers) this.#finish(placement, true);
    else if (!this.#holdings.all.has(copy)) this.#finish(placement, false);
    else if (placement.asked !== undefined) {
      this.#turn.send(placement.asked, { type: 'offer', path: copy.path, id, version: copy.version, role });
      this.#after(placement, leaseMs, () => this.#offerNext(placement));
    } else if (patient) this.#after(placement, leaseMs / 4, () => this.#findKeepers(placement));
    else this.#finish(placement, false);
  }

  /** No timer runs from here on: the keeper answers when it has saved the file, or else the link resets. */
  #transmit(placement: Placement, to: NodeId): void {
    const { id, copy, role } = placement;
    const { path, version, provisional, draft } = copy;
    placement.cancel?.();
    placement.sent = true;
    const header = { type: 'content', path, id, version, role, provisional: provisional && draft } as const;
    this.#turn.start({ type: 'transmit', copy, to, header }, (result) => {
      if (result.ok) return;
      if (result.damaged) this.#holdings.onDamaged(copy);
      if (this.#placements.has(id) && placement.asked === to) this.#offerNext(placement);
    });
  }

  #after(placement: Placement, delayMs: number, action: () => void): void {
    placement.cancel?.();
    placement.cancel = this.#turn.after(delayMs, action);
  }

  #finish(placement: Placement, ok: boolean): void {
    placement.cancel?.();
    this.#placements.delete(placement.id);
    placement.done({ ok, sent: placement.sent });
  }
}
