import { show } from '../../../core/errors.js';
import { isContentHash, isUnvalidated, isValidated } from '../../../core/file-versions.js';
import { answerOf } from '../../../core/origins.js';
import { isWithin } from '../../../core/paths.js';
import { setNewest, trimOldest } from '../../../core/recency.js';
import type { FileInfo } from '../../../core/storage.js';
import { MAX_ANSWERS } from '../../limits.js';
import type { MountId } from '../mounts.js';
import { infoOf } from '../tree/lookup.js';
import type { CacheIndex } from './cache-index.js';
import type { Generations } from './generations.js';
import type { OriginHealth } from './origin-health.js';
import type { EdgeStep } from './outputs.js';
import type { Replica } from './replica.js';
import type { CheckedEdgeSettings } from './settings.js';
import { type Outcome, originError } from './version-checks.js';

/** The share of a lease for which "no such file" is remembered. */
const ABSENCE_SHARE = 1 / 5;

/** What the origin has said of one path. It overrules the tree. */
interface Answer {
  readonly info: FileInfo | undefined;
  /** The version that the tree had then. Once it has another, the answer is void. */
  readonly listed: string | undefined;
  /** A moment of `Generations`, before which the origin had not been asked. */
  readonly askedAt: number;
  readonly until: number;
  /** The origin did not say this: it failed, and the held copy is served meanwhile. */
  readonly isGuess?: boolean;
}

interface AnswerParts {
  readonly step: EdgeStep;
  readonly settings: CheckedEdgeSettings;
  readonly replica: Replica;
  readonly index: CacheIndex;
  readonly generations: Generations;
  readonly health: OriginHealth;
}

/** What origins have told this edge directly, how long each answer holds, and what follows when one is news. */
export class Answers {
  readonly #parts: AnswerParts;
  /** By path, oldest first. */
  readonly #answers = new Map<string, Answer>();

  constructor(parts: AnswerParts) {
    this.#parts = parts;
  }

  /** The last answer, fresh or not. */
  last(mount: MountId, path: string): Answer | undefined {
    const answer = this.#answers.get(path);
    return answer && answer.listed === this.#listed(mount, path)?.version ? answer : undefined;
  }

  isFresh(mount: MountId, path: string, { info, listed, askedAt, until, isGuess }: Answer): boolean {
    const { step, generations } = this.#parts;
    if (step.now >= until || !generations.isCurrent(mount, askedAt)) return false;
    const isVouchedFor = listed !== undefined || info?.freshness?.lifetimeMs !== undefined;
    if (!info || isVouchedFor || isGuess || !isValidated(info.version)) return true;
    return !generations.hasNewFileSince(path, askedAt);
  }

  /** The file as it was last known, by an answer or else by the tree. */
  believed(mount: MountId, path: string): FileInfo | undefined {
    const answer = this.last(mount, path);
    return answer ? answer.info : this.#listed(mount, path);
  }

  /** A pattern's lifetime comes first, then the origin's own, then the mount's. */
  lifetimeOf({ rules }: MountId, path: string, info: FileInfo | undefined): number {
    return rules.lifetimeOf(path) ?? info?.freshness?.lifetimeMs ?? rules.lifetimeMs;
  }

  /** What to serve if the origin gives no answer. */
  fallback(mount: MountId, path: string): FileInfo | undefined {
    const believed = this.believed(mount, path);
    if (believed?.freshness?.mustRevalidate) return undefined;
    const held = this.#parts.index.get(path)?.copy.info;
    if (held && !isUnvalidated(held.version)) return held;
    // A listing may lack the size, and then has 0.
    return believed?.size === 0 || isUnvalidated(believed?.version ?? '') ? provisional(believed) : believed;
  }

  /** Takes in the outcome of a look-up, and returns what its calls are told. */
  onLookedUp(mount: MountId, path: string, outcome: Outcome, askedAt: number): Outcome {
    const { index, generations, health } = this.#parts;
    if ('error' in outcome) return this.#onFailure(mount, path, outcome.error, askedAt);
    health.onSuccess(mount);
    const last = this.last(mount, path);
    if (last && !last.isGuess && last.askedAt > askedAt) return { info: last.info };
    const listed = this.#listed(mount, path);
    const held = index.get(path)?.copy.info;
    if (!outcome.info && listed && held) {
      // Only a listing removes a listed file, so that a passing 404 evicts nothing.
      if (!last?.isGuess) generations.onChange(mount, 'this-edge');
      return this.#guess(mount, path, held, generations.moment());
    }
    let { info } = outcome;
    // Every edge then asks for the same version, and it changes with the file's row in the listing.
    if (info && listed && isUnvalidated(info.version) && isUnvalidated(listed.version)) {
      info = { ...info, version: listed.version };
    }
    if (held && held.version !== info?.version && !isUnvalidated(info?.version ?? '')) index.drop(path);
    const before = last ? last.info : (held ?? listed);
    const wasCurrent = generations.isCurrent(mount, askedAt);
    if (wasCurrent) index.confirm(path);
    const isNew = info?.kind === 'file' && !before;
    const isChanged = before?.kind === 'file' && differ(before, info);
    if (isNew) generations.onNewFile(mount, path);
    if (isChanged) generations.onChange(mount, 'this-edge');
    const until = this.#parts.step.now + this.#holdsForMs(mount, path, info, listed);
    this.#set(mount, path, {
      info,
      until,
      askedAt: wasCurrent && (isNew || isChanged) ? generations.moment() : askedAt,
    });
    return { info };
  }

  /** A fetch of the version `wanted` has found `info`. Its source may be slow or second-hand, so the origin is asked next. */
  onFetched(mount: MountId, path: string, wanted: string, info: FileInfo | undefined): void {
    const { step, index, generations } = this.#parts;
    const believed = this.believed(mount, path);
    if (info && isContentHash(info.version)) {
      const held = index.get(path)?.copy.info;
      if (held && held.version !== info.version) generations.onChange(mount, 'this-edge');
    } else if (believed?.version === wanted && info?.version !== wanted && (!info || isValidated(wanted))) {
      const freshness = believed.freshness && { freshness: believed.freshness };
      this.#set(mount, path, { info: info && { ...info, ...freshness }, askedAt: 0, until: step.now });
      generations.onChange(mount, 'this-edge');
    }
  }

  forgetWithin(directory: string): void {
    for (const path of this.#answers.keys()) if (isWithin(path, directory)) this.#answers.delete(path);
  }

  /** A refusal or an error says nothing of the file, so what is held stays, and is served if the origin has allowed that. */
  #onFailure(mount: MountId, path: string, error: unknown, askedAt: number): Outcome {
    const { step, index, health } = this.#parts;
    const info = this.fallback(mount, path);
    const isHeld = index.get(path) !== undefined;
    // A bucket refuses every name that it does not have, which is no trouble of the origin's.
    const isFirst = (isHeld || !answerOf(error)) && health.onFailure(mount, path, error);
    if (!info) return { error: originError({ path, origin: mount.origin }, error) };
    if (!isHeld) return { info };
    const message = `The held copy of ${show(path)} is served unconfirmed. ${health.statusOf(mount, undefined).problem}`;
    if (isFirst) step.emit({ type: 'warning', message });
    const last = this.last(mount, path);
    return last && last.askedAt > askedAt ? { info } : this.#guess(mount, path, info, askedAt);
  }

  #guess(mount: MountId, path: string, info: FileInfo, askedAt: number): Outcome {
    const { step, settings } = this.#parts;
    const until = step.now + Math.min(settings.leaseMs, this.lifetimeOf(mount, path, undefined));
    this.#set(mount, path, { info, askedAt, until, isGuess: true });
    return { info };
  }

  #holdsForMs(mount: MountId, path: string, info: FileInfo | undefined, listed: FileInfo | undefined): number {
    const lifetimeMs = this.lifetimeOf(mount, path, info);
    if (!info) return Math.min(lifetimeMs, ABSENCE_SHARE * this.#parts.settings.leaseMs);
    const isPolled = info.version === listed?.version && isValidated(info.version);
    return isPolled && mount.rules.lifetimeOf(path) === undefined ? Number.POSITIVE_INFINITY : lifetimeMs;
  }

  #set(mount: MountId, path: string, answer: Omit<Answer, 'listed'>): void {
    setNewest(this.#answers, path, { ...answer, listed: this.#listed(mount, path)?.version });
    // In batches, since finding the oldest of a map gets slower with each deletion until the map is rebuilt.
    if (this.#answers.size > MAX_ANSWERS) trimOldest(this.#answers, 0.9 * MAX_ANSWERS);
  }

  #listed(mount: MountId, path: string): FileInfo | undefined {
    const entry = mount.rules.listings ? this.#parts.replica.tree.get(path) : undefined;
    return entry?.kind === 'file' ? infoOf(entry) : undefined;
  }
}

function differ(before: FileInfo, after: FileInfo | undefined): boolean {
  return !after || (isValidated(before.version) && isValidated(after.version) && before.version !== after.version);
}

function provisional(info: FileInfo | undefined): FileInfo | undefined {
  return info && { ...info, provisional: true };
}
