import { checkInteger } from '../../../core/arguments.js';
import { assertNever, InvariantCheck } from '../../../core/assert.js';
import { earlier, type Machine } from '../../../core/machine.js';
import { kindOf, nodeOf, type PeerId } from '../../../core/peer.js';
import { isLeaseMessage, Leases } from '../../../link/leases.js';
import { MAX_COPIES } from '../../limits.js';
import type { FinalWriterMessage, Message } from '../../messages.js';
import { pagesOf } from '../pages.js';
import { type Routed, travels } from '../routes.js';
import { Catalog } from './catalog.js';
import { Census, refuteMissing } from './census.js';
import { Closes } from './closes.js';
import { HybridClock } from './hybrid-clock.js';
import type { SiteServerInput } from './inputs.js';
import { checkEntries } from './invariants.js';
import { Journal } from './journal.js';
import { Keepers } from './keepers.js';
import { Neighbours } from './neighbours.js';
import type { SiteServerOutput } from './outputs.js';
import type { ServerParts } from './parts.js';
import { Privileges } from './privileges.js';
import { Roster } from './roster.js';
import { Searches } from './searches.js';
import { checkServerSettings, type SiteServerSettings } from './settings.js';
import { ServerStep } from './step.js';
import { Tombstones } from './tombstones.js';
import { Tree } from './tree.js';

/** A message from a client that the server can act on only when its catalog is complete. */
type Question = Message<'fetch' | 'give-up' | 'close' | 'abandon' | 'publish' | 'list'>;

/** The server of one site. It holds no content: it knows each file's newest version, and the way to it. */
export class SiteServer implements Machine<SiteServerInput, SiteServerOutput> {
  readonly kind = 'site-server';
  readonly #parts: ServerParts;
  readonly #leases: Leases;
  readonly #searches: Searches;
  readonly #closes: Closes;
  readonly #privileges: Privileges;
  readonly #tombstones: Tombstones;
  readonly #keepers: Keepers;
  readonly #census: Census;
  /**
   * Questions wait here while the server recovers: for one lease, and until its store is read. Then it is undefined.
   */
  #early: { client: PeerId; question: Question }[] | undefined = [];
  #leasesOver = false;

  constructor(settings: Pick<SiteServerSettings, 'id' | 'links'> & Partial<SiteServerSettings>) {
    const checked = checkServerSettings(settings);
    const step = new ServerStep();
    const tree = new Tree(checked.id, settings.links);
    const clock = new HybridClock(checked.id, checked.run ?? 0, step);
    const catalog = new Catalog(clock, tree, (entry, changed, from) => {
      if (changed === 'version') roster.announce(entry, from !== undefined);
      neighbours.spread(entry, changed, from);
      journal.touch(entry.path);
      this.#privileges.touch(entry.path);
      this.#tombstones.note(entry);
      if (changed === 'resolved') this.#keepers.onResolved(entry);
      if (changed === 'missing') refuteMissing(this.#parts, entry);
    });
    this.#leases = new Leases(checked.leaseMs);
    const roster = new Roster(step, this.#leases);
    const neighbours = new Neighbours(step, checked, tree, catalog, clock);
    const journal = new Journal(step, checked, catalog);
    this.#parts = { settings: checked, step, tree, clock, catalog, roster, neighbours, journal };
    this.#searches = new Searches(this.#parts);
    this.#keepers = new Keepers(this.#parts);
    this.#census = new Census(this.#parts, this.#keepers);
    this.#tombstones = new Tombstones(this.#parts);
    this.#closes = new Closes(this.#parts, this.#searches, this.#tombstones);
    this.#privileges = new Privileges(this.#parts, this.#closes);
  }

  get deadline(): number | undefined {
    return earlier(this.#parts.step.deadline, this.#leases.deadline);
  }

  /** How many paths the catalog has, removed ones included, and how many clients are connected. */
  stats(): { entries: number; clients: number } {
    return { entries: this.#parts.catalog.size, clients: this.#parts.roster.clients.length };
  }

  step(now: number, input: SiteServerInput): readonly SiteServerOutput[] {
    const { step, journal, neighbours } = this.#parts;
    step.begin(now);
    this.#handle(input);
    if (input.type === 'wall-time') return step.out;
    if (this.#early && this.#leasesOver && !journal.loading) this.#finishRecovery(this.#early);
    this.#privileges.advance();
    neighbours.flushUrgent();
    journal.flush();
    return step.out;
  }

  /** Throws if the state breaks a rule of the protocol. Returns how many conditions it checked. */
  checkInvariants(_now: number): number {
    const check = new InvariantCheck('SiteServer');
    const { catalog, roster, neighbours, journal } = this.#parts;
    checkEntries(check, this.#parts);
    for (const part of [
      catalog,
      roster,
      neighbours,
      journal,
      this.#searches,
      this.#privileges,
      this.#tombstones,
      this.#keepers,
    ]) {
      part.checkInvariants(check);
    }
    check.that(
      this.#early !== undefined || this.#leasesOver,
      'no client is answered while earlier leases may be valid',
    );
    return check.count;
  }

  #handle(input: SiteServerInput): void {
    const { step, catalog, clock, journal } = this.#parts;
    switch (input.type) {
      case 'start':
        this.#start(input.wallTime, input.run);
        break;
      case 'wall-time':
        clock.hold(input.wallTimeMs);
        break;
      case 'loaded':
        journal.onLoaded(() => {
          for (const facts of input.files) catalog.merge(facts);
          catalog.progress.advance(input.progress);
        });
        for (const facts of input.removals ?? []) catalog.mergeOldRemoval(facts);
        break;
      case 'saved':
        journal.onSaved(input.ok);
        break;
      case 'stop':
        this.#stop();
        break;
      case 'message':
        this.#onMessage(input.from, input.message);
        break;
      case 'peer-up':
      case 'peer-reset':
        this.#leases.handle(step.now, input, step.out);
        this.#onSession(input.peer, input.type === 'peer-up');
        break;
      case 'tick':
        this.#leases.handle(step.now, input, step.out);
        step.runDue();
        break;
      case 'cancel':
        // A server has no calls.
        break;
      default:
        assertNever(input, 'input of SiteServer');
    }
  }

  #start(wallTime: number | undefined, run: number | undefined): void {
    const { step, clock, tree, neighbours, settings } = this.#parts;
    clock.run = settings.run ?? checkInteger('run', run ?? 0, 0);
    if (wallTime !== undefined) clock.advanceFrom(wallTime);
    for (const site of tree.neighbours) neighbours.greet(site);
    // Within one lease, each client of an earlier incarnation has either reported its copies or stopped serving them.
    step.after(settings.leaseMs, () => {
      this.#leasesOver = true;
    });
  }

  #stop(): void {
    this.#tombstones.onStopping();
    this.#parts.neighbours.flushAll();
  }

  #finishRecovery(early: readonly { client: PeerId; question: Question }[]): void {
    this.#early = undefined;
    this.#parts.neighbours.onRecovered();
    this.#tombstones.run();
    this.#census.onRecovered();
    for (const { client, question } of early) this.#answer(client, question);
  }

  #onSession(peer: PeerId, up: boolean): void {
    const { roster, neighbours } = this.#parts;
    if (kindOf(peer) !== 'file-client') {
      if (up) return;
      const wasUp = neighbours.isUp(peer);
      neighbours.greet(peer);
      if (wasUp) this.#census.onLinksChanged();
      return;
    }
    if (up) {
      roster.join(peer);
      this.#census.onJoined(peer);
    } else {
      this.#census.onLeft(peer);
      this.#early = this.#early?.filter(({ client }) => client !== peer);
      roster.leave(peer);
      this.#searches.onLeft(peer);
      this.#privileges.onLeft(peer);
    }
    neighbours.setOwnClients(roster.clients.slice(0, MAX_COPIES).map(nodeOf));
  }

  #onMessage(from: PeerId, message: FinalWriterMessage): void {
    const { step } = this.#parts;
    const kind = kindOf(from);
    if (isLeaseMessage(message)) this.#leases.handle(step.now, { type: 'message', from, message }, step.out);
    else if (kind === undefined && travels('server-to-server', message)) this.#fromServer(from, message);
    else if (travels('client-to-server', message)) {
      if (kind === 'file-client') this.#fromClient(from, message);
    } else if (
      !travels('server-to-server', message) &&
      !travels('server-to-client', message) &&
      !travels('client-to-client', message)
    ) {
      assertNever(message, 'message of SiteServer');
    }
  }

  #fromServer(site: PeerId, message: Routed<'server-to-server'>): void {
    const { neighbours } = this.#parts;
    if (message.type !== 'hello' && !neighbours.isUp(site)) return;
    switch (message.type) {
      case 'hello':
        neighbours.onHello(site, message);
        if (neighbours.isUp(site)) this.#census.onLinksChanged();
        break;
      case 'news':
        neighbours.onNews(site, message);
        for (const path of message.pushed) this.#searches.expect(path);
        break;
      case 'search':
        this.#searches.route(message);
        break;
      case 'want':
        this.#privileges.onWant(message);
        break;
      case 'census':
        this.#census.visit(message);
        break;
      case 'census-result':
        this.#census.onResult(message, site);
        break;
      default:
        assertNever(message, 'message from a site server');
    }
  }

  #fromClient(client: PeerId, message: Routed<'client-to-server'>): void {
    const { catalog, roster } = this.#parts;
    switch (message.type) {
      case 'report':
        this.#onReport(client, message);
        break;
      case 'watch':
        roster.watch(client);
        break;
      case 'have':
        this.#searches.onHave(client, message.path, message.version);
        break;
      case 'invalidated':
        roster.onInvalidated(client, message.path, message.id);
        break;
      case 'search':
        this.#searches.route(message);
        break;
      case 'probe':
        this.#searches.onProbe(client, message);
        break;
      case 'receiving':
        this.#searches.onReceiving(client, message.path);
        break;
      case 'find-keepers':
        this.#keepers.onFind(client, message);
        break;
      case 'keeping':
        this.#census.onKeeping(client, message);
        break;
      case 'resolve':
        this.#keepers.onResolve(client, message);
        break;
      case 'removals':
        for (const facts of message.files) catalog.mergeOldRemoval(facts);
        break;
      case 'copy-gone':
        this.#census.suspect(message.path);
        break;
      case 'lost': {
        const entry = catalog.get(message.path);
        if (entry) roster.onLost(client, entry, message.stamp);
        break;
      }
      case 'fetch':
      case 'give-up':
      case 'close':
      case 'abandon':
      case 'publish':
      case 'list':
        this.#onQuestion(client, message);
        break;
      default:
        assertNever(message, 'message from a client');
    }
  }

  #onQuestion(client: PeerId, question: Question): void {
    if (!this.#early) this.#answer(client, question);
    else {
      if (question.type === 'fetch') this.#parts.step.send(client, { type: 'queued', path: question.path });
      this.#early.push({ client, question });
    }
  }

  #answer(client: PeerId, question: Question): void {
    const { catalog, settings, step } = this.#parts;
    switch (question.type) {
      case 'fetch':
        this.#searches.onFetch(client, question);
        break;
      case 'give-up':
        this.#searches.onGiveUp(client, question.path);
        break;
      case 'abandon':
        this.#privileges.onAbandon(client, question.path, question.id);
        break;
      case 'list':
        for (const { page, last } of pagesOf(catalog.list(question))) {
          step.send(client, { type: 'listing', id: question.id, entries: page, last });
        }
        break;
      case 'close':
      case 'publish':
        if (settings.ordering === 'serial') this.#privileges.onRequest(client, question);
        else if (!this.#closes.answerIfDecided(client, question)) this.#closes.perform(client, question);
        break;
      default:
        assertNever(question, 'question to SiteServer');
    }
  }

  #onReport(client: PeerId, { files }: Message<'report'>): void {
    for (const { path, version, held } of files) {
      if (held) this.#searches.onHave(client, path, version);
      else this.#parts.catalog.merge({ path, version });
    }
  }
}
