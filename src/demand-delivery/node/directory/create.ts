import { checkNumber, checkOptions } from '../../../core/arguments.js';
import { CoveyError, closedError, reasonOf, show } from '../../../core/errors.js';
import { hashText } from '../../../core/hash.js';
import { answerOf } from '../../../core/origins.js';
import { checkStore, keyPrefix } from '../../../core/stores.js';
import { outsideCalls } from '../../../runtime/call-context.js';
import { type Driver, legacyDriver } from '../../../runtime/driver.js';
import { commonEvents, NodeService } from '../../../runtime/legacy-node.js';
import { NODE_OPTIONS, type NodeSettings, nodeSettings } from '../../../runtime/node-settings.js';
import type {
  DirectoryServerEvents,
  DirectoryServerOptions,
  DirectoryServerStatus,
  DirectoryService,
} from '../../api.js';
import { type DirectoryCommand, type DirectoryEffect, DirectoryServer } from '../../machine/directory/machine.js';
import type { Listing } from '../../machine/directory/walk.js';
import { codec, type MirrorMessage } from '../../messages.js';
import { Attempt } from '../attempt.js';
import { checkMounts, type Mount, mountIds, mountOf, pathAtOrigin } from '../mounts.js';
import { TreeJournal } from '../tree-journal.js';
import { ListingTimes } from './listing-times.js';

/** A listing is one call however long it is, so at first it gets this many times `timeoutMs`. */
const LISTING_TIMEOUTS = 4;

/** Starts a directory server: it polls the origins and gives every edge a copy of their joint tree. */
export function createDirectoryServer(options: DirectoryServerOptions): DirectoryService {
  checkOptions('createDirectoryServer', options, [...NODE_OPTIONS, 'mounts', 'pollMs', 'store']);
  return new DirectoryNode(options);
}

class DirectoryNode extends NodeService<DirectoryServerEvents> implements DirectoryService {
  readonly #settings: NodeSettings;
  readonly #mounts: readonly Mount[];
  readonly #machine: DirectoryServer;
  readonly #driver: Driver<MirrorMessage, DirectoryCommand, DirectoryEffect>;
  readonly #journal: TreeJournal | undefined;
  readonly #attempts = new Set<Attempt>();
  readonly #listingTimes: ListingTimes;
  readonly #started: Promise<void>;

  constructor(options: DirectoryServerOptions) {
    super();
    const settings = nodeSettings(options);
    this.#settings = settings;
    this.#listingTimes = new ListingTimes(LISTING_TIMEOUTS * settings.timeoutMs);
    this.#mounts = checkMounts(options.mounts);
    const mounts = mountIds(this.#mounts);
    const pollMs = checkNumber('pollMs', options.pollMs ?? 60_000, 1);
    const epoch = [hashText(settings.id), settings.clock.wallTime(), settings.random() * 2 ** 48]
      .map((part) => Math.floor(Math.abs(part)).toString(36))
      .join('.');
    this.#machine = new DirectoryServer({ mounts, pollMs, epoch });
    if (options.store !== undefined) {
      this.#journal = new TreeJournal({
        store: checkStore(options.store),
        prefix: keyPrefix('directory', settings.name),
        label: JSON.stringify(mounts),
        current: () => this.#machine.snapshot(),
        warn: (message) => this.emit('warning', { message }),
      });
    }
    this.#driver = legacyDriver<MirrorMessage, DirectoryCommand, DirectoryEffect>({
      settings,
      kind: 'directory-server',
      codec,
      machine: this.#machine,
      events: commonEvents<DirectoryServerEvents>(this),
      perform: (effect) => this.#perform(effect),
    });
    this.#started = outsideCalls(() => this.#start());
  }

  status(): DirectoryServerStatus {
    return this.#machine.status();
  }

  protected async shutDown(): Promise<void> {
    this.#driver.close();
    for (const attempt of this.#attempts) attempt.end(closedError());
    await this.#started;
    await this.#journal?.flush();
  }

  async #start(): Promise<void> {
    this.#driver.input({ type: 'start', stored: await this.#journal?.load() });
  }

  #perform(effect: DirectoryEffect): void {
    if (effect.type === 'save-tree') this.#journal?.save(effect.update);
    else if (effect.type === 'list') {
      const { path } = effect;
      void this.#list(path).then((listing) => this.#driver.input({ type: 'listed', path, listing }));
    } else {
      const { mount, changes, failedListings } = effect;
      this.emit('poll', { mount, changes, failedListings });
    }
  }

  async #list(path: string): Promise<Listing> {
    const mount = mountOf(this.#mounts, path);
    if (!mount) return 'failed';
    const limitMs = this.#listingTimes.limitMs(path);
    const attempt = new Attempt(this.#settings.clock, limitMs, this.#attempts);
    try {
      const infos = await attempt.step(() => mount.origin.list(pathAtOrigin(mount, path), { signal: attempt.signal }));
      if (Array.isArray(infos) && infos.every((info) => typeof info?.path === 'string')) return infos;
      throw new CoveyError('INVALID_ARGUMENT', "the origin's list() must resolve to an array of FileInfo.");
    } catch (error) {
      const answer = answerOf(error);
      if (attempt.timedOut) this.#listingTimes.extend(path);
      if (!this.#driver.closed && (answer === undefined || path === mount.path)) {
        const reason = attempt.timedOut ? `the listing did not end within ${limitMs} ms.` : reasonOf(error);
        this.emit('warning', { message: `Could not list ${show(path)}, so it stays as it was: ${reason}` });
      }
      return answer === 'NOT_FOUND' ? 'not-found' : answer === 'FORBIDDEN' ? 'forbidden' : 'failed';
    } finally {
      attempt.end();
    }
  }
}
