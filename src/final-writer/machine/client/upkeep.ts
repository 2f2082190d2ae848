import type { NodeId } from '../../../core/adapters.js';
import { MAX_FILES_IN_MOTION } from '../../limits.js';
import type { FileCopyRole, FileKeeperRank, FileTally, Message } from '../../messages.js';
import { type FileStamp, idOf } from '../../version.js';
import { filledPagesOf } from '../pages.js';
import { type Copy, higherRole, type LocalCopies } from './local-copies.js';
import type { Replication } from './replication.js';
import type { ClientSettings } from './settings.js';
import type { ClientStep } from './step.js';

type Declaration = Message<'keeping'>['files'][number];
type Subject = { readonly path: string; readonly stamp: FileStamp };

/** A change waits for this share of a lease, so that others can join its message. */
const BATCH_LEASES = 0.1;
/** The wait before repairs that failed are tried again doubles from one `timeoutMs` up to this many. */
const MAX_RETRY_TIMEOUTS = 8;

/**
 * Keeps each version at its number of copies. It tells the server what this client keeps, and acts on the server's
 * census: the best keeper replaces those that are lost, and those beyond the number step down.
 */
export class Upkeep {
  readonly #step: ClientStep;
  readonly #localCopies: LocalCopies;
  readonly #replication: Replication;
  /** These tables are all by the id of a version. */
  readonly #declared = new Set<string>();
  readonly #changed = new Map<string, Subject>();
  readonly #waiting = new Map<string, { readonly tally: FileTally; readonly self: NodeId }>();
  readonly #inMotion = new Set<string>();
  readonly #failed = new Map<string, Subject>();
  #retryTimeouts = 1;

  constructor(step: ClientStep, localCopies: LocalCopies, replication: Replication) {
    this.#step = step;
    this.#localCopies = localCopies;
    this.#replication = replication;
  }

  /** The client has begun or ceased to keep the copy, or keeps it in another way. */
  touch(copy: Copy): void {
    const subject = { path: copy.path, stamp: copy.version.stamp };
    const isAlone = rankOf(copy) === 'author' && copiesWanted(copy, this.#step.settings) === 1;
    if (!isAlone || this.#declared.has(idOf(subject.path, subject.stamp))) this.#declareSoon(subject);
  }

  /** Begins a session with the server. */
  declareAll(): void {
    this.#declared.clear();
    this.#changed.clear();
    const kept = [...this.#localCopies.all].filter(({ role }) => role !== 'reader');
    this.#declare(
      kept.map(({ path, version }) => ({ path, stamp: version.stamp })),
      true,
    );
  }

  onTallies(tallies: readonly FileTally[], self: NodeId): void {
    for (const tally of tallies) this.#waiting.set(idOf(tally.path, tally.stamp), { tally, self });
  }

  /** Starts the repairs that were waiting, as far as there is room. Called at the end of each step. */
  advance(): void {
    for (const [id, { tally, self }] of this.#waiting) {
      if (this.#inMotion.size >= MAX_FILES_IN_MOTION || this.#step.leaving) return;
      this.#waiting.delete(id);
      const copy = this.#localCopies.decided(tally.path, tally.stamp);
      // A tally from before the repair in progress would start it a second time. A later census has the last word.
      if (this.#inMotion.has(id)) this.#retryLater(tally);
      else if (copy) this.#act(copy, tally, self);
    }
  }

  #act(copy: Copy, tally: FileTally, self: NodeId): void {
    const keepers = tally.keepers.map(({ client }) => client);
    const { copies = keepers.length } = tally;
    const place = keepers.indexOf(self);
    if (place === 0) this.#lead(copy, tally, keepers.slice(1), copies);
    else if (place >= copies) this.#stepDown(copy, tally, keepers.slice(0, copies), 'reader');
    else if (copy.role === 'author') this.#stepDown(copy, tally, keepers.slice(0, 1), 'backup');
  }

  #lead(copy: Copy, tally: FileTally, others: readonly NodeId[], copies: number): void {
    if (this.#localCopies.promote(copy, copy.supersededBy ? 'author' : 'backup')) this.#localCopies.markAndReport(copy);
    if (others.length + 1 >= copies) return;
    const done = this.#begin(tally);
    this.#replication.place({ copy, calls: [], role: 'backup', replicas: copies - 1, assumed: others, done });
  }

  /**
   * Offers the copy to the better keepers, which makes them check theirs, and steps down only if all have it. Suppose one
   * of them then shuts down, and hands its copy to this client before the last answer is in. That promise stands.
   */
  #stepDown(copy: Copy, tally: FileTally, better: readonly NodeId[], role: FileCopyRole): void {
    if (copy.role === 'reader') return;
    const end = this.#begin(tally);
    copy.promised = 'reader';
    const done = ({ ok }: { ok: boolean }): void => {
      if (ok) this.#localCopies.demote(copy, higherRole(role, copy.promised));
      end({ ok: ok && higherRole(role, copy.promised) === role });
    };
    this.#replication.place({ copy, calls: [], role: copy.role, replicas: better.length, only: better, done });
  }

  /** Counts a repair as in motion, and returns what ends it. */
  #begin(subject: Subject): (result: { ok: boolean }) => void {
    const id = idOf(subject.path, subject.stamp);
    this.#inMotion.add(id);
    return ({ ok }) => {
      this.#inMotion.delete(id);
      if (ok) this.#retryTimeouts = 1;
      else this.#retryLater(subject);
    };
  }

  /** Declaring a version again causes another census of it. */
  #retryLater({ path, stamp }: Subject): void {
    const isFirst = this.#failed.size === 0;
    this.#failed.set(idOf(path, stamp), { path, stamp });
    if (!isFirst) return;
    this.#step.after(this.#retryTimeouts * this.#step.settings.timeoutMs, () => {
      for (const subject of this.#failed.values()) this.#declareSoon(subject);
      this.#failed.clear();
    });
    this.#retryTimeouts = Math.min(2 * this.#retryTimeouts, MAX_RETRY_TIMEOUTS);
  }

  #declareSoon(subject: Subject): void {
    const isFirst = this.#changed.size === 0;
    this.#changed.set(idOf(subject.path, subject.stamp), subject);
    if (!isFirst) return;
    this.#step.after(this.#step.settings.leaseMs * BATCH_LEASES, () => {
      this.#declare([...this.#changed.values()], false);
      this.#changed.clear();
    });
  }

  #declare(subjects: readonly Subject[], joining: boolean): void {
    const declarations: Declaration[] = [];
    for (const { path, stamp } of subjects) {
      const copy = this.#localCopies.decided(path, stamp);
      if (copy && copy.role !== 'reader') {
        this.#localCopies.dropTwinsOf(copy);
        this.#declared.add(idOf(path, stamp));
        const copies = copiesWanted(copy, this.#step.settings);
        declarations.push({ path, stamp, rank: rankOf(copy), copies, conflict: copy.supersededBy !== undefined });
      } else if (this.#declared.delete(idOf(path, stamp))) declarations.push({ path, stamp, conflict: false });
    }
    for (const files of filledPagesOf(declarations)) this.#step.tell({ type: 'keeping', joining, files });
  }
}

/**
 * How many keepers the copy's version should have. An author's present setting counts too, so raising it protects the
 * files that it wrote before. A version from an earlier release names no number, and then its keepers' settings must do.
 */
export function copiesWanted(copy: Copy, { copies }: ClientSettings): number | undefined {
  if (rankOf(copy) === 'author') return Math.max(copy.version.copies ?? 1, copies);
  return copy.version.copies ?? (copies > 1 ? copies : undefined);
}

function rankOf({ role, inherited }: Copy): FileKeeperRank {
  return role === 'author' && inherited ? 'heir' : role;
}
