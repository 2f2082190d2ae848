import type { NodeId } from '../../../core/adapters.js';
import { type FileCopyRole, type Message, PUSH_ID } from '../../messages.js';
import { exists } from '../../version.js';
import type { Copy, LocalCopies } from './local-copies.js';
import type { Publications } from './publications.js';
import type { ClientStep } from './step.js';

type Answer = (answer: Message<'offer-answer'>['answer']) => void;

/** Answers other clients: serves this client's copies to them, and stores the replicas that they offer. */
export class PeerRequests {
  readonly #step: ClientStep;
  readonly #localCopies: LocalCopies;
  readonly #publications: Publications;

  constructor(step: ClientStep, localCopies: LocalCopies, publications: Publications) {
    this.#step = step;
    this.#localCopies = localCopies;
    this.#publications = publications;
  }

  onServe(search: Message<'serve'>): void {
    const step = this.#step;
    const { path, id, client, probe } = search;
    const copy = this.#localCopies.atLeast(path, search.atLeast);
    const handBack = (): void => {
      if (id !== PUSH_ID) step.tell({ ...search, type: 'search' });
    };
    // Suppose A and B have the last two copies, and each probes in order to drop its own. If each answered that it
    // holds the file, both would drop it. So a client that is probing or leaving passes the probe on instead.
    if (!copy || (probe && (copy.probe !== undefined || step.leaving))) handBack();
    else if (probe) step.send(client, { type: 'held', path, id });
    else {
      const header = { type: 'content', path, id, version: copy.version, role: 'reader', provisional: false } as const;
      step.start({ type: 'transmit', copy, to: client, header }, [], (result) => {
        // After any other failure the reader asks again by itself, if it still wants the file.
        if (result.ok || !result.damaged) return;
        this.#localCopies.onDamaged(copy);
        handBack();
      });
    }
  }

  onOffer(from: NodeId, { path, id, version, role }: Message<'offer'>): void {
    const answer = this.#answerer(from, path, id);
    const copy = this.#localCopies.find(path, version);
    if (this.#step.leaving) answer('refused');
    else if (copy) this.#keep(copy, role, answer);
    else answer('wanted');
  }

  onArriving(from: NodeId, transfer: number, { path, id, version, role, provisional }: Message<'content'>): void {
    const step = this.#step;
    const answer = this.#answerer(from, path, id);
    const stored = this.#localCopies.plan(path, version, role, provisional);
    const onSaved = ({ ok }: { ok: boolean }): void => {
      if (ok) {
        const copy = this.#localCopies.add(stored, provisional);
        if (provisional) this.#publications.publish(copy);
        else {
          this.#localCopies.learn(path, version);
          if (this.#localCopies.all.has(copy)) step.tell({ type: 'have', path, version });
        }
      }
      answer(ok && !step.leaving ? 'kept' : 'refused');
    };
    step.start({ type: 'receive', transfer, size: version.size ?? 0 }, [], (result) => {
      if (!result.ok) answer('refused');
      else step.start({ type: 'save', copy: stored, data: exists(version) ? result.data : undefined }, [], onSaved);
    });
  }

  #keep(copy: Copy, role: FileCopyRole, answer: Answer): void {
    if (!this.#localCopies.promote(copy, role)) answer('kept');
    else
      this.#step.start({ type: 'mark', copy }, [], ({ ok }) => answer(ok && !this.#step.leaving ? 'kept' : 'refused'));
  }

  #answerer(to: NodeId, path: string, id: number): Answer {
    return (answer) => {
      if (id !== PUSH_ID) this.#step.send(to, { type: 'offer-answer', path, id, answer });
    };
  }
}
