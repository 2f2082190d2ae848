import type { NodeId } from '../../../core/adapters.js';
import { type Message, PUSH_ID, type Role } from '../../messages.js';
import { exists } from '../../version.js';
import type { ClientTurn } from './step.js';
import type { Copy, Holdings } from './local-copies.js';
import type { Publications } from './publications.js';

type Answer = (answer: Message<'offer-answer'>['answer']) => void;

/** What a client does for others: it serves its copies, and keeps theirs. */
export class Custody {
  readonly #turn: ClientTurn;
  readonly #holdings: Holdings;
  readonly #publications: Publications;

  constructor(turn: ClientTurn, holdings: Holdings, publications: Publications) {
    this.#turn = turn;
    this.#holdings = holdings;
    this.#publications = publications;
  }

  onServe(search: Message<'serve'>): void {
    const turn = this.#turn;
    const { path, id, client, probe } = search;
    const copy = this.#holdings.atLeast(path, search.atLeast);
    const handBack = (): void => {
      if (id !== PUSH_ID) turn.tell({ ...search, type: 'search' });
    };
    // Two clients that both want to drop their copies must not each rely on the other's.
    if (!copy || (probe && (copy.probe !== undefined || turn.leaving))) handBack();
    else if (probe) turn.send(client, { type: 'held', path, id });
    else {
      const header = { type: 'content', path, id, version: copy.version, role: 'reader', provisional: false } as const;
      turn.start({ type: 'transmit', copy, to: client, header }, (result) => {
        // After any other failure the reader asks again by itself, if it still wants the file.
        if (result.ok || !result.damaged) return;
        this.#holdings.onDamaged(copy);
        handBack();
      });
    }
  }

  onOffer(from: NodeId, { path, id, version, role }: Message<'offer'>): void {
    const answer = this.#answerer(from, path, id);
    const copy = this.#holdings.find(path, version);
    if (this.#turn.leaving) answer('refused');
    else if (copy) this.#keep(copy, role, answer);
    else answer('wanted');
  }

  onArriving(from: NodeId, transfer: number, { path, id, version, role, provisional }: Message<'content'>): void {
    const turn = this.#turn;
    const answer = this.#answerer(from, path, id);
    const stored = this.#holdings.plan(path, version, role, provisional);
    const onSaved = ({ ok }: { ok: boolean }): void => {
      if (ok) {
        const copy = this.#holdings.add(stored, provisional);
        if (provisional) this.#publications.publish(copy);
        else {
          this.#holdings.learn(path, version);
          if (this.#holdings.all.has(copy)) turn.tell({ type: 'have', path, version });
        }
      }
      answer(ok && !turn.leaving ? 'kept' : 'refused');
    };
    turn.start({ type: 'receive', transfer, size: version.size ?? 0 }, (result) => {
      if (!result.ok) answer('refused');
      else turn.start({ type: 'save', copy: stored, data: exists(version) ? result.data : undefined }, onSaved);
    });
  }

  #keep(copy: Copy, role: Role, answer: Answer): void {
    if (!this.#holdings.promote(copy, role)) answer('kept');
    else this.#turn.start({ type: 'mark', copy }, ({ ok }) => answer(ok && !this.#turn.leaving ? 'kept' : 'refused'));
  }

  #answerer(to: NodeId, path: string, id: number): Answer {
    return (answer) => {
      if (id !== PUSH_ID) this.#turn.send(to, { type: 'offer-answer', path, id, answer });
    };
  }
}
