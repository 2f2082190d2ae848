import type { NodeId } from '../../../core/adapters.js';
import { type Message, PUSH_ID } from '../../messages.js';
import { exists } from '../../version.js';
import type { FileCopy } from './inputs.js';
import type { Copy, LocalCopies } from './local-copies.js';
import type { Publications } from './publications.js';
import type { Space } from './space.js';
import type { ClientStep } from './step.js';

type Answer = (answer: Message<'offer-answer'>['answer']) => void;

/** Answers other clients: serves this client's copies to them, and stores the replicas that they offer. */
export class PeerRequests {
  readonly #step: ClientStep;
  readonly #localCopies: LocalCopies;
  readonly #publications: Publications;
  readonly #space: Space;

  constructor(step: ClientStep, localCopies: LocalCopies, publications: Publications, space: Space) {
    this.#space = space;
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
    const isStaying = (): boolean => copy?.probe === undefined && !step.leaving;
    if (!copy || (probe && !isStaying())) handBack();
    else if (probe) {
      this.#verify(copy, (sound) => {
        if (sound && isStaying() && this.#localCopies.all.has(copy)) step.send(client, { type: 'held', path, id });
        else handBack();
      });
    } else {
      const header = { type: 'content', path, id, version: copy.version, role: 'reader', provisional: false } as const;
      step.start({ type: 'transmit', copy, to: client, header }, [], (result) => {
        // After any other failure the reader asks again by itself, if it still wants the file.
        if (result.ok || !(result.damaged || result.unreadable)) return;
        if (result.damaged) this.#localCopies.onDamaged(copy);
        handBack();
      });
    }
  }

  onOffer(from: NodeId, offer: Message<'offer'>): void {
    const { path, id, version, supersededBy } = offer;
    const answer = this.#answerer(from, path, id);
    const copy = this.#localCopies.decided(path, version.stamp) ?? this.#localCopies.find(path, version);
    if (this.#step.leaving || (supersededBy && !this.#step.settings.keepConflicts)) answer('refused');
    else if (copy) this.#keep(copy, offer, answer);
    else answer('wanted');
  }

  onArriving(from: NodeId, transfer: number, header: Message<'content'>): void {
    const step = this.#step;
    const { path, id, version, role, provisional, supersededBy } = header;
    const answer = this.#answerer(from, path, id);
    const planned = this.#localCopies.plan(path, version, role, provisional);
    const stored = { ...planned, inherited: role === 'author', supersededBy };
    const onSaved = ({ ok }: { ok: boolean }): void => {
      const twin = this.#localCopies.decided(path, version.stamp);
      if (ok && twin) {
        // The same version has come from another client meanwhile.
        step.emit({ type: 'discard', copy: stored });
        this.#keep(twin, header, answer);
        return;
      }
      if (ok) this.#adopt(stored);
      answer(ok && !step.leaving ? 'kept' : 'refused');
    };
    step.start({ type: 'receive', transfer, size: version.size ?? 0 }, [], (result) => {
      if (!result.ok) answer('refused');
      else
        this.#space.store({ type: 'save', copy: stored, data: exists(version) ? result.data : undefined }, [], onSaved);
    });
  }

  #adopt(stored: FileCopy): void {
    const { path, version, provisional, supersededBy } = stored;
    const copy = this.#localCopies.add(stored, provisional);
    if (provisional) this.#publications.publish(copy);
    else if (!supersededBy) {
      this.#localCopies.learn(path, version);
      if (this.#localCopies.find(path, version)) this.#step.tell({ type: 'have', path, version });
    }
  }

  #keep(copy: Copy, { role, supersededBy }: Message<'offer' | 'content'>, answer: Answer): void {
    const kept = (ok: boolean): void => answer(ok && !this.#step.leaving ? 'kept' : 'refused');
    // The role comes first, so that the copy is not evicted while it is being read.
    const promoted = this.#localCopies.promote(copy, role);
    // An author that knows of its loss has reported it. One that does not leaves that to its heir.
    if (promoted && role === 'author' && copy.supersededBy && !supersededBy) this.#localCopies.markAndReport(copy);
    if (supersededBy && !copy.closing && !copy.supersededBy) {
      copy.supersededBy = supersededBy;
      // A backup reports nothing. If it tells the author of the loss before the server does, the author must report now.
      if (copy.role === 'author' && role !== 'author') this.#localCopies.markAndReport(copy);
    }
    // A reader's copy may outlast its version for a moment. As a keeper's, it must not be left at that.
    if (promoted) this.#localCopies.prune(copy.path);
    this.#verify(copy, (sound) => {
      if (!this.#localCopies.all.has(copy)) answer('wanted');
      else if (!sound || (!promoted && !supersededBy)) kept(sound);
      else this.#space.store({ type: 'mark', copy }, [], ({ ok }) => kept(ok));
    });
  }

  /** Another client is about to give up its copy because of this one, so this one must be read through first. */
  #verify(copy: Copy, done: (sound: boolean) => void): void {
    this.#step.start({ type: 'load', copy, verify: true }, [], (result) => {
      if (!result.ok && result.damaged) this.#localCopies.onDamaged(copy);
      done(result.ok);
    });
  }

  #answerer(to: NodeId, path: string, id: number): Answer {
    return (answer) => {
      const { keepConflicts: keepsConflicts } = this.#step.settings;
      if (id !== PUSH_ID) this.#step.send(to, { type: 'offer-answer', path, id, answer, keepsConflicts });
    };
  }
}
