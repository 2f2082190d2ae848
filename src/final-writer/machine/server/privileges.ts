import type { Cancel } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import type { PeerId } from '../../../core/peer.js';
import type { Message } from '../../messages.js';
import { compareStamps, exists, type FileStamp } from '../../version.js';
import type { Closes, Request } from './closes.js';
import type { ServerParts } from './parts.js';

type Want = Message<'want'>;
/** A need for the privilege: a request from one of this site's clients, or a `want` from another site. */
type Claim = { readonly client: PeerId; readonly request: Request } | Want;

/** The claims that wait for one file's privilege, in order of arrival, each with the timer that ends its wait. */
interface Line {
  readonly claims: Map<Claim, Cancel>;
  /**
   * A close that has its stamp and is being saved. The line waits for it so that it is not overtaken and refused. That
   * is only a courtesy: its `publish` is checked again.
   */
  saving: { readonly client: PeerId; readonly id: number; readonly cancel: Cancel } | undefined;
  /** Set while a request for the privilege is out. */
  asking: { readonly base: FileStamp | undefined; readonly cancel: Cancel } | undefined;
}

/**
 * The `serial` ordering: only the site that has a file's privilege publishes closes of it.
 *
 * The privilege is a fact in the catalog, which only its holder may change. It spreads in the same updates as versions.
 * So a reset cannot lose it, and it never reaches a site ahead of the last version that was published under it.
 */
export class Privileges {
  readonly #parts: ServerParts;
  readonly #closes: Closes;
  readonly #lines = new Map<string, Line>();
  readonly #touched = new Set<string>();
  #informed = false;

  constructor(parts: ServerParts, closes: Closes) {
    this.#parts = parts;
    this.#closes = closes;
  }

  onRequest(client: PeerId, request: Request): void {
    this.#enqueue(request.path, { client, request });
    if (request.type === 'publish') this.onAbandon(client, request.path, request.id);
  }

  onWant(want: Want): void {
    const { path, site, base } = want;
    if (this.#parts.tree.toward(site) === undefined) return;
    const claims = this.#lines.get(path)?.claims.keys() ?? [];
    const repeats = (claim: Claim): boolean =>
      'site' in claim && claim.site === site && compareStamps(claim.base, base) === 0;
    if (![...claims].some(repeats)) this.#enqueue(path, want);
  }

  onAbandon(client: PeerId, path: string, id: number): void {
    const line = this.#lines.get(path);
    if (line?.saving?.client !== client || line.saving.id !== id) return;
    line.saving.cancel();
    line.saving = undefined;
    this.touch(path);
  }

  onLeft(client: PeerId): void {
    for (const [path, line] of this.#lines) {
      for (const claim of line.claims.keys()) if ('client' in claim && claim.client === client) dismiss(line, claim);
      if (line.saving) this.onAbandon(client, path, line.saving.id);
      this.touch(path);
    }
  }

  touch(path: string): void {
    if (this.#lines.has(path)) this.#touched.add(path);
  }

  /** Serves the lines that something has happened to. Called at the end of each step. */
  advance(): void {
    if (!this.#informed && this.#parts.neighbours.informed) {
      this.#informed = true;
      for (const path of this.#lines.keys()) this.touch(path);
    }
    for (const path of this.#touched) {
      this.#touched.delete(path);
      const line = this.#lines.get(path);
      if (line) this.#advance(path, line);
    }
  }

  checkInvariants(check: InvariantCheck): void {
    const { neighbours, roster } = this.#parts;
    for (const [path, { claims, saving }] of this.#lines) {
      check.that(claims.size > 0 || saving !== undefined, 'a line has a claim or a close in it', path);
      check.that(!saving || neighbours.informed, 'no privilege is used before every site has been heard from', path);
      for (const claim of claims.keys()) {
        check.that(!('client' in claim) || roster.has(claim.client), 'a client in a line is connected', path);
      }
    }
  }

  #enqueue(path: string, claim: Claim): void {
    const { step, settings } = this.#parts;
    const line = this.#lines.get(path) ?? { claims: new Map(), saving: undefined, asking: undefined };
    const giveUp = (): void => {
      dismiss(line, claim);
      if ('client' in claim) this.#closes.answer(claim.client, claim.request, 'no-privilege');
      this.touch(path);
    };
    line.claims.set(claim, step.after(settings.timeoutMs, giveUp));
    this.#lines.set(path, line);
    this.touch(path);
  }

  #advance(path: string, line: Line): void {
    const { catalog, tree } = this.#parts;
    // A close that has been saved goes first: the others were waiting for it.
    const claims = [...line.claims.keys()].sort((a, b) => Number(isPublish(b)) - Number(isPublish(a)));
    for (const claim of claims) if (this.#serve(path, line, claim)) dismiss(line, claim);
    const away = catalog.privilegedSite(path) !== tree.self;
    if (away && line.claims.size > 0) this.#ask(path, line);
    if (!away || (line.claims.size === 0 && !line.saving)) stopAsking(line);
    if (line.claims.size === 0 && !line.saving) this.#lines.delete(path);
  }

  /** Returns whether the claim has been dealt with. */
  #serve(path: string, line: Line, claim: Claim): boolean {
    const { catalog, clock, tree, step, settings } = this.#parts;
    if ('client' in claim && this.#closes.answerIfDecided(claim.client, claim.request)) return true;
    // The other site wants the privilege for edits of a version that is already outdated. The update that will refuse
    // those edits is on its way there, so the privilege stays here.
    if ('site' in claim && claim.base && compareStamps(claim.base, catalog.get(path)?.version?.stamp) < 0) return true;
    if (catalog.privilegedSite(path) !== tree.self) {
      if ('site' in claim) this.#forward(claim);
      return 'site' in claim;
    }
    if (!this.#informed || (line.saving && !isPublish(claim))) return false;
    if ('site' in claim) {
      stopAsking(line);
      catalog.merge({ path, privilege: { stamp: clock.next(), holder: claim.site } });
    } else if (this.#closes.perform(claim.client, claim.request)) {
      const { client } = claim;
      const { id } = claim.request;
      line.saving = { client, id, cancel: step.after(settings.leaseMs, () => this.onAbandon(client, path, id)) };
    }
    return true;
  }

  #ask(path: string, line: Line): void {
    const { catalog, step, tree, settings } = this.#parts;
    const current = catalog.get(path)?.version;
    const base = exists(current) && [...line.claims.keys()].every(isEdit) ? current.stamp : undefined;
    if (line.asking && (!line.asking.base || compareStamps(line.asking.base, base) === 0)) return;
    stopAsking(line);
    this.#forward({ type: 'want', path, site: tree.self, base });
    const cancel = step.after(settings.leaseMs / 2, () => {
      line.asking = undefined;
      this.touch(path);
    });
    line.asking = { base, cancel };
  }

  #forward(want: Want): void {
    const { catalog, neighbours, tree } = this.#parts;
    const holder = catalog.privilegedSite(want.path);
    const next = tree.toward(holder);
    if (next !== undefined && holder !== want.site) neighbours.send(next, want);
  }
}

function isPublish(claim: Claim): boolean {
  return 'client' in claim && claim.request.type === 'publish';
}

/**
 * Whether the claim is a close that changes the present version. One built on an older version has been refused
 * already.
 */
function isEdit(claim: Claim): boolean {
  return 'client' in claim && claim.request.type === 'close' && !claim.request.blind;
}

function stopAsking(line: Line): void {
  line.asking?.cancel();
  line.asking = undefined;
}

function dismiss(line: Line, claim: Claim): void {
  line.claims.get(claim)?.();
  line.claims.delete(claim);
}
