import { hashText } from '../../../core/hash.js';
import { earlier, type Machine } from '../../../core/machine.js';
import { kindOf, nodeOf, type PeerId } from '../../../core/peer.js';
import { Leases } from '../../../link/leases.js';
import { MAX_COPIES } from '../../limits.js';
import type { FileMessage, Message } from '../../messages.js';
import { pagesOf, Turn } from '../pages.js';
import { Catalog } from './catalog.js';
import { Closes } from './closes.js';
import { HybridClock } from './hybrid-clock.js';
import type { ServerStep, SiteServerInput, SiteServerOutput, SiteServerSettings } from './inputs.js';
import { Journal } from './journal.js';
import { Neighbours } from './neighbours.js';
import type { ServerParts } from './parts.js';
import { Privileges } from './privileges.js';
import { Roster } from './roster.js';
import { Searches } from './searches.js';
import { Tombstones } from './tombstones.js';
import { Tree } from './tree.js';

type Question = Message<'fetch' | 'give-up' | 'close' | 'abandon' | 'publish' | 'list'>;

/** The server of one site. It holds no content: it knows each file's newest version, and the way to it. */
export class SiteServer implements Machine<SiteServerInput, SiteServerOutput> {
  readonly #parts: ServerParts;
  readonly #leases: Leases;
  readonly #searches: Searches;
  readonly #closes: Closes;
  readonly #privileges: Privileges;
  readonly #tombstones: Tombstones;
  /** Questions wait here until the server has recovered. */
  #early: { client: PeerId; question: Question }[] | undefined = [];
  #leasesOver = false;

  constructor(settings: SiteServerSettings) {
    const step: ServerStep = new Turn();
    const tree = new Tree(settings.id, settings.links);
    const clock = new HybridClock(settings.id, settings.run);
    const catalog = new Catalog(clock, tree.root, (entry, changed, from) => {
      if (changed === 'version') roster.announce(entry, from !== undefined);
      neighbours.spread(entry, changed, from);
      journal.touch(entry.path);
      this.#privileges.touch(entry.path);
      this.#tombstones.note(entry);
    });
    this.#leases = new Leases(settings.leaseMs);
    const roster = new Roster(step, this.#leases);
    const neighbours = new Neighbours(step, settings, tree, catalog, clock);
    const journal = new Journal(step, settings, catalog);
    this.#parts = { settings, step, tree, clock, catalog, roster, neighbours, journal };
    this.#searches = new Searches(this.#parts);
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
    if (this.#early && this.#leasesOver && !journal.loading) this.#finishRecovery(this.#early);
    this.#privileges.advance();
    neighbours.flushUrgent();
    journal.flush();
    return step.out;
  }

  #handle(input: SiteServerInput): void {
    const { step, catalog, clock, journal } = this.#parts;
    if (input.type === 'start') this.#start();
    else if (input.type === 'wall-time') clock.wallTimeMs = input.wallTimeMs;
    else if (input.type === 'saved') journal.onSaved(input.ok);
    else if (input.type === 'stop') this.#stop();
    else if (input.type === 'loaded') {
      journal.onLoaded(() => {
        for (const facts of input.files) catalog.merge(facts);
        catalog.progress.advance(input.progress);
      });
    } else if (input.type !== 'cancel') {
      this.#leases.handle(step.now, input, step.out);
      if (input.type === 'tick') step.runDue();
      else if (input.type !== 'message') this.#onSession(input.peer, input.type === 'peer-up');
      else if (kindOf(input.from) === 'file-client') this.#fromClient(input.from, input.message as FileMessage);
      else if (kindOf(input.from) === undefined) this.#fromServer(input.from, input.message as FileMessage);
    }
  }

  #start(): void {
    const { step, tree, neighbours, settings } = this.#parts;
    for (const site of tree.neighbours) neighbours.greet(site);
    // Within one lease, each client of an earlier run has either reported what it has or stopped serving it.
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
    for (const { client, question } of early) this.#answer(client, question);
  }

  #onSession(peer: PeerId, up: boolean): void {
    const { roster, neighbours } = this.#parts;
    if (kindOf(peer) !== 'file-client') {
      if (!up) neighbours.greet(peer);
      return;
    }
    if (up) roster.join(peer);
    else {
      this.#early = this.#early?.filter(({ client }) => client !== peer);
      roster.leave(peer);
      this.#searches.onLeft(peer);
      this.#privileges.onLeft(peer);
    }
    neighbours.setOwnClients(roster.clients.slice(0, MAX_COPIES).map(nodeOf));
  }

  #fromServer(site: PeerId, message: FileMessage): void {
    const { neighbours } = this.#parts;
    if (message.type === 'hello') neighbours.onHello(site, message);
    else if (!neighbours.isUp(site)) return;
    else if (message.type === 'news') {
      neighbours.onNews(site, message);
      for (const path of message.pushed) this.#searches.expect(path);
    } else if (message.type === 'search') this.#searches.route(message);
    else if (message.type === 'want') this.#privileges.onWant(message);
  }

  #fromClient(client: PeerId, message: FileMessage): void {
    const { catalog, roster, step } = this.#parts;
    if (message.type === 'report') this.#onReport(client, message);
    else if (message.type === 'watch') roster.watch(client);
    else if (message.type === 'have') this.#searches.onHave(client, message.path, message.version);
    else if (message.type === 'invalidated') roster.onInvalidated(client, message.path, message.id);
    else if (message.type === 'search') this.#searches.route(message);
    else if (message.type === 'probe') this.#searches.onProbe(client, message);
    else if (message.type === 'receiving') this.#searches.onReceiving(client, message.path);
    else if (message.type === 'find-keepers') this.#onFindReplicas(client, message);
    else if (message.type === 'lost') {
      const entry = catalog.get(message.path);
      if (entry) roster.onLost(client, entry, message.stamp);
    } else if (isQuestion(message)) {
      if (!this.#early) this.#answer(client, message);
      else if (message.type === 'fetch') step.send(client, { type: 'queued', path: message.path });
      this.#early?.push({ client, question: message });
    }
  }

  #answer(client: PeerId, question: Question): void {
    const { catalog, settings, step } = this.#parts;
    if (question.type === 'fetch') this.#searches.onFetch(client, question);
    else if (question.type === 'give-up') this.#searches.onGiveUp(client, question.path);
    else if (question.type === 'abandon') this.#privileges.onAbandon(client, question.path, question.id);
    else if (question.type === 'list') {
      for (const { page, last } of pagesOf(catalog.list(question.path))) {
        step.send(client, { type: 'listing', id: question.id, entries: page, last });
      }
    } else if (settings.ordering === 'serial') this.#privileges.onRequest(client, question);
    else if (!this.#closes.answerIfDecided(client, question)) this.#closes.perform(client, question);
  }

  #onReport(client: PeerId, { files }: Message<'report'>): void {
    for (const { path, version, held } of files) {
      if (held) this.#searches.onHave(client, path, version);
      else this.#parts.catalog.merge({ path, version });
    }
  }

  /** Offers the file's holders first, then this site's other clients, then those of other sites. */
  #onFindReplicas(client: PeerId, { path, id }: Message<'find-keepers'>): void {
    const { catalog, neighbours, roster, step } = this.#parts;
    const { clients } = roster;
    // Starting at a place that depends on the path spreads the files over the clients.
    const first = (hashText(path) >>> 0) % clients.length;
    const near = new Set([...(catalog.get(path)?.holders ?? []), ...clients.slice(first), ...clients]);
    const live = [...near].filter((other) => other !== client && roster.isLive(other)).map(nodeOf);
    step.send(client, { type: 'keepers', id, clients: [...live.slice(0, 4 * MAX_COPIES), ...neighbours.farClients()] });
  }
}

function isQuestion(message: FileMessage): message is Question {
  return ['fetch', 'give-up', 'close', 'abandon', 'publish', 'list'].includes(message.type);
}
