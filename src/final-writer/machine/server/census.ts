import type { Cancel, NodeId } from '../../../core/adapters.js';
import { nodeOf, type PeerId, peerOf } from '../../../core/peer.js';
import { trimOldest } from '../../../core/recency.js';
import { MAX_NOTED_CLIENTS, MAX_NOTED_VERSIONS } from '../../limits.js';
import { type FileTally, type Message, RANKS } from '../../messages.js';
import { compareStamps, exists, idOf } from '../../version.js';
import { filledPagesOf } from '../pages.js';
import { type Entry, isMissing } from './catalog.js';
import type { Keepers } from './keepers.js';
import type { ServerParts } from './parts.js';

type Subject = Omit<FileTally, 'keepers'>;

/**
 * Counts a version's keepers at all sites, whenever their number may have changed, and tells them if it is wrong.
 *
 * A tally may be out of date by the time it arrives, so it is only advice. A client that acts on it gives up no copy
 * before the others have confirmed theirs. And each such act changes who keeps the version, which causes another census.
 */
export class Census {
  readonly #parts: ServerParts;
  readonly #keepers: Keepers;
  /** The versions for the next census. `everywhere`: even if all looks well at this site. */
  readonly #due = new Map<string, { readonly subject: Subject; readonly everywhere: boolean }>();
  /** The clients whose sessions have ended, oldest first. */
  readonly #absent = new Set<PeerId>();
  /** The clients that were absent and are back, each with the timer that gives it a lease to report its copies. */
  readonly #returning = new Map<PeerId, Cancel>();
  /** The clients whose stores are back under other ids, and whose own sessions have yet to time out. */
  readonly #moved = new Set<PeerId>();
  /** The ids of the versions for which a census has brought a keeper of another site, oldest first. */
  readonly #keptElsewhere = new Set<string>();
  #recovered = false;
  #scheduled = false;

  constructor(parts: ServerParts, keepers: Keepers) {
    this.#parts = parts;
    this.#keepers = keepers;
  }

  onRecovered(): void {
    this.#recovered = true;
    this.#schedule();
  }

  onKeeping(client: PeerId, { files, joining, formerIds }: Message<'keeping'>): void {
    if (formerIds) this.onResult({ type: 'census-result', files: [], again: false, formerIds }, undefined);
    for (const declaration of files) {
      const earlier = this.#keepers.declare(client, declaration);
      this.#add({ ...declaration, copies: declaration.copies ?? earlier?.copies }, joining);
    }
  }

  onJoined(client: PeerId): void {
    const { step, settings } = this.#parts;
    if (!this.#absent.delete(client)) return;
    this.#returning.set(
      client,
      step.after(settings.leaseMs, () => this.#onReturned(client)),
    );
  }

  onLeft(client: PeerId): void {
    this.#returning.get(client)?.();
    this.#returning.delete(client);
    this.#absent.add(client);
    trimOldest(this.#absent, MAX_NOTED_CLIENTS);
    for (const declaration of this.#keepers.onLeft(client)) this.#add(declaration, false);
    if (this.#moved.delete(client)) this.onJoined(client);
  }

  /** A neighbour has come or gone, and with it any keepers behind it, and any census that was on its way. */
  onLinksChanged(): void {
    // Each server counts all of its versions after it has recovered anyway, and its neighbours tell the others.
    if (this.#recovered) this.onResult({ type: 'census-result', files: [], again: true }, undefined);
  }

  /** The last copy of the file's newest version may be gone. */
  suspect(path: string): void {
    const { catalog, step, settings } = this.#parts;
    const version = catalog.get(path)?.version;
    if (exists(version)) this.#add({ path, stamp: version.stamp, copies: version.copies }, true);
    else if (!this.#recovered) step.after(settings.leaseMs, () => this.suspect(path));
  }

  /** Takes a census one step further: deeper into the tree, else back. */
  visit(census: Message<'census'>): void {
    const { neighbours, step, tree } = this.#parts;
    const { site, files, visited } = census;
    if (!visited.includes(tree.self)) for (const tally of files) this.#noteKeepersElsewhere(tally);
    const onward = visited.includes(tree.self)
      ? census
      : { ...census, visited: [...visited, tree.self], files: files.map((tally) => this.#countHere(tally)) };
    const { counting } = neighbours;
    const next = counting.find((neighbour) => !visited.includes(neighbour)) ?? tree.toward(site);
    if (next === undefined && site === tree.self) this.#conclude(onward);
    else if (next !== undefined && counting.includes(next)) step.send(next, onward);
  }

  onResult(result: Message<'census-result'>, from: NodeId | undefined): void {
    const { neighbours, roster, step } = this.#parts;
    for (const site of neighbours.counting) if (site !== from) step.send(site, result);
    for (const id of result.formerIds ?? []) this.#onMoved(peerOf('file-client', id));
    if (result.again) for (const declaration of this.#keepers.versions()) this.#add(declaration, false);
    const byClient = new Map<PeerId, FileTally[]>();
    for (const tally of result.files) {
      for (const { client } of tally.keepers) {
        const peer = peerOf('file-client', client);
        if (roster.has(peer))
          byClient
            .set(peer, byClient.get(peer) ?? [])
            .get(peer)
            ?.push(tally);
      }
    }
    for (const [client, files] of byClient) step.send(client, { type: 'upkeep', client: nodeOf(client), files });
  }

  /**
   * The store of `client` is back under another id, which counts as the client's return. If the old id still renews its
   * lease, another client has taken it.
   */
  #onMoved(client: PeerId): void {
    const { roster, settings, step } = this.#parts;
    if (!roster.has(client)) this.onJoined(client);
    else {
      step.after(2 * settings.leaseMs, () => {
        if (!roster.has(client)) this.onJoined(client);
        else if (!roster.isLive(client)) this.#moved.add(client);
      });
    }
  }

  /** What the client had, and has not reported again, it has lost. */
  #onReturned(client: PeerId): void {
    this.#returning.delete(client);
    for (const entry of this.#parts.catalog.entries()) {
      if (entry.absentHolders?.delete(client) && entry.holders.size === 0) this.suspect(entry.path);
    }
  }

  /**
   * Suppose a backup at the writer's site is slow, so that the writer places one at another site. That site's census finds
   * the right number. Then the slow backup is saved after all. This site now has the right number by itself, and only
   * this note says that there is one too many.
   */
  #noteKeepersElsewhere({ path, stamp, keepers }: FileTally): void {
    if (!keepers.some(isKeeping)) return;
    this.#keptElsewhere.add(idOf(path, stamp));
    trimOldest(this.#keptElsewhere, MAX_NOTED_VERSIONS);
  }

  #add({ path, stamp, copies }: Subject, everywhere: boolean): void {
    const id = idOf(path, stamp);
    const known = this.#due.get(id);
    const subject = { path, stamp, copies: copies ?? known?.subject.copies };
    this.#due.set(id, { subject, everywhere: everywhere || known?.everywhere === true });
    this.#schedule();
  }

  /** A census waits for a lease, so that a write has found its backups, and a client that restarts is back. */
  #schedule(): void {
    if (this.#scheduled || !this.#recovered || this.#due.size === 0) return;
    this.#scheduled = true;
    this.#parts.step.after(this.#parts.settings.leaseMs, () => this.#begin());
  }

  #begin(): void {
    const { catalog, tree } = this.#parts;
    const tallies: FileTally[] = [];
    for (const [id, { subject, everywhere }] of this.#due) {
      const tally = { ...subject, keepers: [] };
      const here = this.#keepers.count(tally);
      const isCurrent = compareStamps(catalog.get(tally.path)?.version?.stamp, tally.stamp) === 0;
      // An outdated version counts only as a write that lost. If it has keepers elsewhere, it may be one.
      const isOver = !isCurrent && here.keepers.length === 0 && (tally.copies ?? 1) === 1;
      const isWell = here.keepers.some(({ rank }) => rank === 'author') && !needsUpkeep(here);
      if (!isOver && (everywhere || !isWell || this.#keptElsewhere.has(id))) tallies.push(tally);
    }
    this.#due.clear();
    this.#scheduled = false;
    for (const files of filledPagesOf(tallies)) this.visit({ type: 'census', site: tree.self, visited: [], files });
  }

  /** Where this site has no keeper, one client that merely has the version is enough to show that it is not missing. */
  #countHere(before: FileTally): FileTally {
    const { catalog, roster } = this.#parts;
    const tally = this.#keepers.count(before);
    const entry = catalog.get(tally.path);
    if (tally.keepers.length > before.keepers.length) return tally;
    if (!entry || compareStamps(entry.version?.stamp, tally.stamp) !== 0) return tally;
    const reader = [...entry.holders].find((holder) => roster.isLive(holder));
    const [holder] = reader === undefined ? [...entry.holders, ...(entry.absentHolders ?? [])] : [reader];
    if (holder === undefined) return tally;
    const keeper = {
      client: nodeOf(holder),
      rank: reader === undefined ? 'absent' : 'reader',
      conflict: false,
    } as const;
    return { ...tally, keepers: [...tally.keepers, keeper] };
  }

  #conclude({ visited, files }: Message<'census'>): void {
    const { catalog, clock, tree } = this.#parts;
    for (const { path, stamp, keepers } of visited.length === tree.sites.length ? files : []) {
      const entry = catalog.get(path);
      if (keepers.length > 0 || !entry || !exists(entry.version) || isMissing(entry)) continue;
      if (compareStamps(entry.version.stamp, stamp) === 0)
        catalog.merge({ path, missing: { stamp: clock.next(), of: stamp } });
    }
    const wrong = files.map(ranked).filter(needsUpkeep);
    if (wrong.length > 0) this.onResult({ type: 'census-result', files: wrong, again: false }, undefined);
  }
}

/** Puts a file that was found missing back into listings, if a client of this site has it. */
export function refuteMissing({ catalog, clock }: ServerParts, entry: Entry): void {
  if (isMissing(entry) && entry.holders.size > 0) catalog.merge({ path: entry.path, missing: { stamp: clock.next() } });
}

/** The tally with only those who should act on it, best first: the keepers, or if there are none, one reader. */
function ranked(tally: FileTally): FileTally {
  const all = [...tally.keepers].sort(
    (a, b) => RANKS.indexOf(a.rank) - RANKS.indexOf(b.rank) || (a.client < b.client ? -1 : 1),
  );
  const keepers = all.filter(isKeeping);
  return { ...tally, keepers: keepers.length > 0 ? keepers : all.filter(({ rank }) => rank === 'reader').slice(0, 1) };
}

function isKeeping({ rank }: FileTally['keepers'][number]): boolean {
  return rank !== 'reader' && rank !== 'absent';
}

function needsUpkeep({ keepers, copies = keepers.length }: FileTally): boolean {
  const authors = keepers.filter(({ rank }) => rank === 'author' || rank === 'heir').length;
  const isOrphan = authors === 0 && keepers.some(({ conflict }) => conflict);
  return keepers.length > 0 && (keepers.length !== copies || authors > 1 || isOrphan);
}
