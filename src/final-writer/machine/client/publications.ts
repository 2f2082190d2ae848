import type { InvariantCheck } from '../../../core/assert.js';
import type { CallId } from '../../../core/inputs.js';
import type { Message } from '../../messages.js';
import { compareVersions, follows } from '../../version.js';
import type { Conflicts } from './conflicts.js';
import type { Copy, LocalCopies } from './local-copies.js';
import type { ClientStep } from './step.js';

export type Outcome = Message<'closed'>['outcome'];

interface Publication {
  readonly id: number;
  readonly copy: Copy;
  /** The write that made the copy. There is none at a backup, or after a restart. */
  readonly calls: readonly CallId[];
  /** Gives the outcome to the write's caller. Returns false if no caller is waiting any more. */
  readonly tell: (outcome: Outcome) => boolean;
  /** The caller has been told that the write was superseded, so no event needs to say it. */
  reported: boolean;
}

/** Publishes saved versions, and repeats each until the server has decided on it, whether or not a call still waits. */
export class Publications {
  readonly #step: ClientStep;
  readonly #localCopies: LocalCopies;
  readonly #conflicts: Conflicts;
  readonly #open = new Map<number, Publication>();
  /** The open publications that were refused, but that no higher version has beaten yet. */
  readonly #dormant = new Set<Publication>();

  constructor(step: ClientStep, localCopies: LocalCopies, conflicts: Conflicts) {
    this.#conflicts = conflicts;
    this.#step = step;
    this.#localCopies = localCopies;
  }

  /** Publishes a copy that no call waits for. The server may have accepted it already. */
  publish(copy: Copy): void {
    this.publishFor({ id: this.#step.nextId(), copy, calls: [], tell: () => false }, true);
  }

  /** Publishes the copy that a write has saved. `again`: a backup may have published it already. */
  publishFor(write: Omit<Publication, 'reported'>, again: boolean): void {
    const publication = { ...write, reported: false };
    this.#open.set(publication.id, publication);
    this.#send(publication, again);
  }

  onReset(): void {
    for (const publication of this.#open.values()) this.#send(publication, true);
  }

  /** The file has a new version, so the server is asked again about the dormant publications of that file. */
  onNewer(path: string): void {
    for (const publication of this.#dormant) if (publication.copy.path === path) this.#send(publication, true);
  }

  onClosed({ id, outcome }: Message<'closed'>): void {
    const publication = this.#open.get(id);
    if (!publication) return;
    const { copy } = publication;
    const known = this.#localCopies.known(copy.path);
    const beaten = known && compareVersions(known, copy.version) > 0 && !follows(known, copy.version);
    if (outcome === 'superseded' || (outcome === 'committed' && beaten)) this.#onSuperseded(publication);
    else if (outcome === 'committed') this.#onCommitted(publication);
    else {
      publication.tell(outcome);
      if (outcome === 'no-privilege') this.#send(publication, true);
      else this.#end(publication);
    }
  }

  checkInvariants(check: InvariantCheck): void {
    for (const { copy } of this.#open.values()) {
      check.that(copy.closing, 'a copy is kept until the server has decided on it', copy.path);
    }
    for (const { id, copy } of this.#dormant)
      check.that(this.#open.has(id), 'a dormant publication is open', copy.path);
  }

  #onCommitted(publication: Publication): void {
    const { copy } = publication;
    this.#end(publication);
    if (!copy.provisional || !this.#localCopies.all.has(copy)) {
      publication.tell('committed');
      return;
    }
    copy.provisional = false;
    // If this fails, the copy is merely published once more after a restart.
    this.#step.start({ type: 'mark', copy }, publication.calls, () => publication.tell('committed'));
  }

  #onSuperseded(publication: Publication): void {
    const { copy } = publication;
    const known = this.#localCopies.known(copy.path);
    publication.reported ||= publication.tell('superseded');
    if (compareVersions(known, copy.version) <= 0) {
      // Under `serial`, a version can be refused in favour of one with a lower stamp. Suppose the server accepted ours,
      // told a neighbour and crashed before answering, and its next incarnation accepted the lower one. When the
      // neighbour's update arrives, ours wins after all, and its content must still exist. So the copy is kept until a
      // higher version is known.
      this.#dormant.add(publication);
      return;
    }
    if (publication.reported) {
      // The caller has its data back, so there is no conflict to keep. The backups cannot know that by themselves.
      this.#localCopies.discard(copy);
      if (this.#step.settings.copies > 1) this.#conflicts.resolve(copy.path, copy.version.stamp);
    }
    this.#end(publication);
  }

  #send(publication: Publication, again: boolean): void {
    const { id, copy } = publication;
    this.#dormant.delete(publication);
    if (this.#localCopies.all.has(copy)) {
      this.#step.tell({ type: 'publish', path: copy.path, id, version: copy.version, again });
      return;
    }
    // The copy was found damaged. To publish it now would only destroy the version before it.
    this.#end(publication);
    publication.tell('unknown');
  }

  #end(publication: Publication): void {
    this.#open.delete(publication.id);
    this.#dormant.delete(publication);
    this.#localCopies.onDecided(publication.copy);
  }
}
