import type { InvariantCheck } from '../../../core/assert.js';
import { hashText } from '../../../core/hash.js';
import { nodeOf, type PeerId } from '../../../core/peer.js';
import { MAX_COPIES } from '../../limits.js';
import type { FileTally, Message } from '../../messages.js';
import { type FileStamp, idOf } from '../../version.js';
import type { Entry } from './catalog.js';
import type { ServerParts } from './parts.js';

type Declaration = Message<'keeping'>['files'][number];

/**
 * Which of this site's clients keep which versions, the writes that lost included. A client does not declare a write of
 * its own that has no other keeper, until its next session. So an ordinary close costs no message.
 */
export class Keepers {
  readonly #parts: ServerParts;
  /** By the id of a version. */
  readonly #byVersion = new Map<string, Map<PeerId, Declaration>>();
  readonly #byClient = new Map<PeerId, Map<string, Declaration>>();

  constructor(parts: ServerParts) {
    this.#parts = parts;
  }

  /** One declaration for each version that has a keeper here. */
  *versions(): Generator<Declaration> {
    for (const [first] of this.#byVersion.values()) if (first) yield first[1];
  }

  /** Returns the client's earlier declaration of the same version. */
  declare(client: PeerId, declaration: Declaration): Declaration | undefined {
    const { catalog, step } = this.#parts;
    const { path, stamp, rank } = declaration;
    const id = idOf(path, stamp);
    const earlier = this.#byClient.get(client)?.get(id);
    if (!rank) {
      this.#withdraw(client, id);
      return earlier;
    }
    this.#byVersion.set(id, (this.#byVersion.get(id) ?? new Map<PeerId, Declaration>()).set(client, declaration));
    this.#byClient.set(client, (this.#byClient.get(client) ?? new Map<string, Declaration>()).set(id, declaration));
    if (catalog.isResolved(path, stamp)) {
      this.#withdraw(client, id);
      step.send(client, { type: 'resolved', path, stamp });
    }
    return earlier;
  }

  /** Returns what the client kept. */
  onLeft(client: PeerId): Declaration[] {
    const kept = [...(this.#byClient.get(client) ?? [])];
    for (const [id] of kept) this.#withdraw(client, id);
    return kept.map(([, declaration]) => declaration);
  }

  /** Adds this site's keepers to a tally. */
  count(tally: FileTally): FileTally {
    let { copies } = tally;
    const keepers = [...tally.keepers];
    for (const [client, declared] of this.#of(tally.path, tally.stamp)) {
      keepers.push({ client: nodeOf(client), rank: declared.rank ?? 'backup', conflict: declared.conflict });
      if (declared.copies !== undefined) copies = Math.max(copies ?? 1, declared.copies);
    }
    return { ...tally, copies, keepers };
  }

  onResolve(client: PeerId, { path, stamp }: Message<'resolve'>): void {
    const { catalog, clock, journal, roster, step } = this.#parts;
    catalog.merge({ path, resolved: [{ stamp, time: clock.next().time }] });
    journal.whenSaved(path, () => {
      if (roster.has(client)) step.send(client, { type: 'resolved', path, stamp });
    });
  }

  /** Lets this site's keepers drop the writes whose conflicts have been resolved. */
  onResolved({ path, resolved = [] }: Entry): void {
    for (const { stamp } of resolved) {
      for (const [client] of this.#of(path, stamp)) {
        this.#withdraw(client, idOf(path, stamp));
        this.#parts.step.send(client, { type: 'resolved', path, stamp });
      }
    }
  }

  /**
   * Suggests clients to store a replica: those that have the version first, then this site's others, then those of other
   * sites.
   */
  onFind(client: PeerId, { path, id, stamp }: Message<'find-keepers'>): void {
    const { catalog, neighbours, roster, step } = this.#parts;
    const { clients } = roster;
    // Starting at a place that depends on the path spreads the files over the clients.
    const first = (hashText(path) >>> 0) % clients.length;
    const keepers = stamp ? this.#of(path, stamp).map(([keeper]) => keeper) : [];
    const near = new Set([...keepers, ...(catalog.get(path)?.holders ?? []), ...clients.slice(first), ...clients]);
    near.delete(client);
    const nearWho = (live: boolean): string[] =>
      [...near]
        .filter((other) => roster.isLive(other) === live)
        .slice(0, live ? 4 * MAX_COPIES : MAX_COPIES)
        .map(nodeOf);
    // A client without a lease is probably dead, so it comes last. But its process may only have been busy.
    step.send(client, {
      type: 'keepers',
      id,
      clients: [...nearWho(true), ...neighbours.farClients(), ...nearWho(false)],
    });
  }

  checkInvariants(check: InvariantCheck): void {
    for (const [client, kept] of this.#byClient) {
      check.that(this.#parts.roster.has(client), 'a keeper is connected', client);
      for (const [id, declaration] of kept) {
        check.that(this.#byVersion.get(id)?.get(client) === declaration, 'a keeper is listed with its version', id);
      }
    }
  }

  #of(path: string, stamp: FileStamp): [PeerId, Declaration][] {
    return [...(this.#byVersion.get(idOf(path, stamp)) ?? [])];
  }

  #withdraw(client: PeerId, id: string): void {
    const [keepers, kept] = [this.#byVersion.get(id), this.#byClient.get(client)];
    if (keepers?.delete(client) && keepers.size === 0) this.#byVersion.delete(id);
    if (kept?.delete(id) && kept.size === 0) this.#byClient.delete(client);
  }
}
