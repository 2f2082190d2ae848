import type { PeerId } from '../../../core/peer.js';
import type { Message } from '../../messages.js';
import { compareStamps, compareVersions, exists, type FileVersion, follows, lineageOf } from '../../version.js';
import type { ServerParts } from './parts.js';
import type { Searches } from './searches.js';
import type { Tombstones } from './tombstones.js';

export type Request = Message<'close' | 'publish'>;
type Outcome = Message<'closed'>['outcome'];

/**
 * Stamps closes (writes and removals) and publishes them.
 *
 * These are two steps, with the client's save between them. Giving out a stamp changes nothing that a reader can see.
 * Publishing drops the old copies, and by then the new version is in a store together with its stamp. So a crash at any
 * point loses no file.
 */
export class Closes {
  readonly #parts: ServerParts;
  readonly #searches: Searches;
  readonly #tombstones: Tombstones;
  readonly #serial: boolean;

  constructor(parts: ServerParts, searches: Searches, tombstones: Tombstones) {
    this.#parts = parts;
    this.#searches = searches;
    this.#tombstones = tombstones;
    this.#serial = parts.settings.ordering === 'serial';
  }

  /** Answers a request whose outcome is the same with or without the privilege. Returns whether it did. */
  answerIfDecided(client: PeerId, request: Request): boolean {
    const outcome = request.type === 'close' ? this.#refusalOf(request) : this.#verdictOn(request);
    if (outcome === 'committed' && request.type === 'publish') this.#commit(client, request);
    else if (outcome) this.answer(client, request, outcome);
    if (outcome === 'superseded' && request.type === 'publish') {
      const { catalog, neighbours } = this.#parts;
      const { path, version } = request;
      if (compareVersions(version, catalog.get(path)?.version) > 0) neighbours.onRefused(version.stamp);
    }
    return outcome !== undefined;
  }

  /** Carries out a request that `answerIfDecided` left open. Returns whether the client now has a stamp to publish. */
  perform(client: PeerId, request: Request): boolean {
    if (request.type === 'close') return this.#stamp(client, request);
    const { catalog, roster } = this.#parts;
    const { path, version, again } = request;
    const entry = catalog.get(path);
    // The writer needs no invalidation: it is about to hear that its own version is current.
    if (entry && !again) roster.unregister(client, entry);
    const orders = entry?.orders ?? [];
    catalog.merge({ path, version });
    if (compareVersions(version, catalog.get(path)?.version) === 0) {
      this.#commit(client, request);
      this.#searches.push(client, path, version, orders);
    } else this.answer(client, request, 'superseded');
    return false;
  }

  answer(client: PeerId, { type, path, id }: Request, outcome: Outcome): void {
    const { catalog, roster, step } = this.#parts;
    if (!roster.has(client)) return;
    const entry = catalog.get(path);
    // A client keeps a refused version until it hears of a higher one, so it must be told of the next.
    if (entry && type === 'publish') roster.register(client, entry);
    step.send(client, { type: 'closed', path, id, outcome, current: entry?.version });
  }

  #refusalOf({ path, blind, base, strict }: Message<'close'>): Outcome | undefined {
    const { catalog } = this.#parts;
    if (!catalog.hasRoomFor(path)) return 'full';
    // Merging the base moves the clock past it, so the new version is stamped above it.
    catalog.merge({ path, version: base });
    const current = catalog.get(path)?.version;
    const outdated = !blind && (exists(base) || exists(current)) && compareVersions(base, current) !== 0;
    return (this.#serial || strict) && outdated ? 'superseded' : undefined;
  }

  #verdictOn({ path, version, again }: Message<'publish'>): Outcome | undefined {
    const current = this.#parts.catalog.get(path)?.version;
    if (!current) return undefined;
    const order = compareVersions(version, current);
    if (order === 0) return 'committed';
    if (order > 0) return this.#serial && !follows(version, current) ? 'superseded' : undefined;
    if (!again || !follows(current, version)) return 'superseded';
    const builtOn = current.ancestors.some((stamp) => compareStamps(stamp, version.stamp) === 0);
    return builtOn || !this.#serial ? 'committed' : 'unknown';
  }

  #stamp(client: PeerId, request: Message<'close'>): boolean {
    const { catalog, clock, roster, step } = this.#parts;
    const { path, id, size } = request;
    const current = catalog.get(path)?.version;
    if (size === undefined && !exists(current)) {
      roster.whenSeen(path, () => this.answer(client, request, 'unchanged'));
      return false;
    }
    const base = this.#baseOf(request, current);
    if (base) clock.observe(base.stamp);
    const stamp = clock.next();
    const lineage = lineageOf(base, this.#tombstones.lastStampOf(path));
    const version = { stamp, size, modifiedAt: clock.wallTimeMs, ...lineage };
    this.#tombstones.onStamped(path, stamp);
    step.send(client, { type: 'stamped', path, id, version, provisional: this.#serial });
    return true;
  }

  /** The version that a close is built on. */
  #baseOf({ path, blind, base }: Message<'close'>, current: FileVersion | undefined): FileVersion | undefined {
    const newest = current ?? this.#parts.catalog.oldRemovals.standInFor(path);
    // Whoever found no file, and still would, has missed nothing. Building on the removal tells the writers of the
    // removed versions that they lost no race.
    const created = !exists(base) && !exists(current);
    return blind || created || this.#serial ? newest : base;
  }

  #commit(client: PeerId, request: Message<'publish'>): void {
    const { catalog, journal, roster, step } = this.#parts;
    const { path, version } = request;
    if (compareVersions(version, catalog.get(path)?.version) === 0) {
      step.send(client, { type: 'current', path, version });
      this.#searches.onHave(client, path, version);
    }
    roster.whenSeen(path, () => journal.whenSaved(path, () => this.answer(client, request, 'committed')));
  }
}
