import { assertNever } from '../../../core/assert.js';
import { CoveyError, closedError, reasonOf, show } from '../../../core/errors.js';
import { answerOf } from '../../../core/origins.js';
import { keyPrefix } from '../../../core/stores.js';
import { NodeService } from '../../../runtime/node.js';
import { Watchdogs } from '../../../runtime/timeout.js';
import type { DirectoryServerEvents, DirectoryServerOptions, DirectoryService } from '../../api.js';
import type { DirectoryCommand } from '../../machine/directory/inputs.js';
import { DirectoryServer } from '../../machine/directory/machine.js';
import type { DirectoryEffect } from '../../machine/directory/outputs.js';
import type { Listing } from '../../machine/directory/walk.js';
import { mountOf, pathAtOrigin } from '../../machine/mounts.js';
import type { DirectoryServerStatus } from '../../machine/status.js';
import { codec, type MirrorMessage } from '../../messages.js';
import type { Mount } from '../mounts.js';
import { TreeJournal } from '../tree-journal.js';
import { ListingTimes } from './listing-times.js';
import { type DirectorySettings, directorySettings } from './options.js';

/** A listing is one call however long it is, so at first it gets this many times `timeoutMs`. */
const LISTING_TIMEOUTS = 4;

interface DirectoryProtocol {
  message: MirrorMessage;
  command: DirectoryCommand;
  effect: DirectoryEffect;
  results: object;
}

/** Starts a directory server: it polls the origins and gives every edge a copy of their joint tree. */
export function createDirectoryServer(options: DirectoryServerOptions): DirectoryService {
  return new DirectoryNode(directorySettings(options));
}

class DirectoryNode extends NodeService<DirectoryServerEvents, DirectoryProtocol> implements DirectoryService {
  readonly #mounts: readonly Mount[];
  readonly #machine: DirectoryServer;
  readonly #journal: TreeJournal | undefined;
  readonly #watchdogs: Watchdogs;
  readonly #listingTimes: ListingTimes;

  constructor(settings: DirectorySettings) {
    const machine = new DirectoryServer(settings.machine);
    super({ settings, codec, machine });
    this.#mounts = settings.mounts;
    this.#machine = machine;
    this.#watchdogs = new Watchdogs(settings.clock);
    this.#listingTimes = new ListingTimes(LISTING_TIMEOUTS * settings.timeoutMs);
    this.#journal =
      settings.store &&
      new TreeJournal({
        store: settings.store,
        prefix: keyPrefix('directory', settings.name),
        label: JSON.stringify(settings.machine.mounts),
        current: () => machine.snapshot(),
        warn: (message) => this.emit('warning', { message }),
      });
    this.start(async () => {
      const stored = await this.#journal?.load();
      this.driver.input({ type: 'start', stored });
    });
  }

  status(): DirectoryServerStatus {
    return this.#machine.status();
  }

  protected async shutDown(): Promise<void> {
    this.driver.close();
    this.#watchdogs.close(closedError());
    await this.started;
    await this.#journal?.flush();
  }

  protected perform(effect: DirectoryEffect): void {
    switch (effect.type) {
      case 'save-tree':
        this.#journal?.save(effect.update);
        break;
      case 'list': {
        const { path, quiet = false } = effect;
        void this.#list(path, quiet).then((outcome) => this.driver.input({ type: 'listed', path, ...outcome }));
        break;
      }
      case 'polled': {
        const { mount, changes, failedListings } = effect;
        this.emit('poll', { mount, changes, failedListings });
        break;
      }
      default:
        assertNever(effect, 'output of DirectoryServer');
    }
  }

  async #list(path: string, quiet: boolean): Promise<{ listing: Listing; reason?: string }> {
    const mount = mountOf(this.#mounts, path);
    if (!mount) return { listing: 'failed' };
    const limitMs = this.#listingTimes.limitMs(path);
    const late = `the listing did not end within ${limitMs} ms.`;
    const watchdog = this.#watchdogs.open({ limitMs, timeout: () => new CoveyError('TIMEOUT', late) });
    try {
      const { signal } = watchdog;
      const infos = await watchdog.wait(() => mount.origin.list(pathAtOrigin(mount, path), { signal }));
      if (!Array.isArray(infos) || !infos.every((info) => typeof info?.path === 'string')) {
        throw new CoveyError('INVALID_ARGUMENT', "the origin's list() must resolve to an array of FileInfo.");
      }
      const doubted = infos.filter(({ problem }) => problem);
      if (doubted[0] && !this.closing) {
        const message = `Could not look up ${doubted.length} of the files in ${show(path)}, so they stay as they were`;
        this.emit('warning', { message: `${message}: ${doubted[0].problem}` });
      }
      return { listing: infos };
    } catch (error) {
      const answer = answerOf(error);
      if (watchdog.timedOut) this.#listingTimes.extend(path);
      const reason = watchdog.timedOut ? late : reasonOf(error);
      if (!this.closing && (answer === undefined || !quiet)) {
        this.emit('warning', { message: `Could not list ${show(path)}, so it stays as it was: ${reason}` });
      }
      return {
        listing: answer === 'NOT_FOUND' ? 'not-found' : answer === 'FORBIDDEN' ? 'forbidden' : 'failed',
        reason,
      };
    } finally {
      watchdog.release();
    }
  }
}
