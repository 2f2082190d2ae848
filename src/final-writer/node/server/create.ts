import type { EventEmitter } from 'eventemitter3';
import type { NodeId, NodeOptions, Service } from '../../../core/adapters.js';
import { checkChoice, checkNumber, checkOptions } from '../../../core/arguments.js';
import { CoveyError, show } from '../../../core/errors.js';
import type { Store } from '../../../core/storage.js';
import { checkStore } from '../../../core/stores.js';
import { outsideCalls } from '../../../runtime/call-context.js';
import { type Driver, legacyDriver } from '../../../runtime/driver.js';
import { commonEvents, NodeService, reportError } from '../../../runtime/legacy-node.js';
import type { NodeEvents } from '../../../runtime/node-events.js';
import { NODE_OPTIONS, nodeSettings } from '../../../runtime/node-settings.js';
import type {
  CloseOrdering,
  SiteServerCommand,
  SiteServerEffect,
  SiteServerInput,
} from '../../machine/server/inputs.js';
import { SiteServer } from '../../machine/server/machine.js';
import type { SiteLink } from '../../machine/server/tree.js';
import { codec, type FinalWriterMessage } from '../../messages.js';
import { drawRun } from '../../version.js';
import { CatalogStore } from './catalog-store.js';

const DAY_MS = 86_400_000;

export interface SiteServerOptions extends NodeOptions {
  /** Which site servers can reach each other, and how far apart they are. Give each the same list; [] if it is alone. */
  links: readonly SiteLink[];
  /** The same at each site. Default 'latest-close'. */
  ordering?: CloseOrdering;
  /** Keeps the catalog over a restart. Without it, the server relies on what its clients and neighbours know. */
  store?: Store;
  /** How long a removed file keeps its entry in the catalog, at least. Default: a day. */
  keepRemovedMs?: number;
}

export interface SiteServerEvents extends NodeEvents {
  /** A neighbour's wall clock is over a minute ahead of this one, or behind it if negative. Races favour the faster. */
  'clock-skew': (event: { peer: NodeId; offsetMs: number }) => void;
}

/** A running site server. */
export interface SiteService extends Service, EventEmitter<SiteServerEvents> {
  /** The paths in the catalog, with those that were removed lately, and the clients that are connected. */
  stats(): { entries: number; clients: number };
}

/** Starts the one server of a site. It answers its clients from one lease after its start. */
export function createSiteServer(options: SiteServerOptions): SiteService {
  checkOptions('createSiteServer', options, [...NODE_OPTIONS, 'links', 'ordering', 'store', 'keepRemovedMs']);
  return new SiteNode(options);
}

class SiteNode extends NodeService<SiteServerEvents> implements SiteService {
  readonly #machine: SiteServer;
  readonly #driver: Driver<FinalWriterMessage, SiteServerCommand, SiteServerEffect>;
  readonly #store: CatalogStore | undefined;
  readonly #leaseMs: number;
  #storing: Promise<void> | undefined;

  constructor(options: SiteServerOptions) {
    super();
    const settings = nodeSettings(options);
    const { id, clock, leaseMs, timeoutMs } = settings;
    if (options.store !== undefined) {
      const store = checkStore(options.store);
      this.#store = new CatalogStore(store, settings.name);
    }
    const machine = new SiteServer({
      id,
      run: drawRun(settings),
      links: options.links,
      ordering: checkChoice('ordering', options.ordering ?? 'latest-close', ['latest-close', 'serial']),
      leaseMs,
      timeoutMs,
      keepRemovedMs: checkNumber('keepRemovedMs', options.keepRemovedMs ?? DAY_MS, 0),
      durable: this.#store !== undefined,
    });
    this.#machine = machine;
    this.#leaseMs = leaseMs;
    this.#driver = legacyDriver({
      settings,
      kind: 'site-server',
      codec,
      machine: {
        get deadline() {
          return machine.deadline;
        },
        step: (now: number, input: SiteServerInput) => [
          ...machine.step(now, { type: 'wall-time', wallTimeMs: clock.wallTime() }),
          ...machine.step(now, input),
        ],
      },
      events: commonEvents<SiteServerEvents>(this),
      perform: (effect: SiteServerEffect) => this.#perform(effect),
    });
    this.#driver.input({ type: 'start' });
    this.#storing = outsideCalls(() => this.#store?.load())?.then(
      (loaded) => this.#driver.input(loaded),
      (error: unknown) => {
        // To go on would be to overwrite a catalog that could not be read.
        reportError<SiteServerEvents>(this, error);
        this.#driver.close();
      },
    );
  }

  stats(): { entries: number; clients: number } {
    return this.#machine.stats();
  }

  protected async shutDown(): Promise<void> {
    this.#driver.input({ type: 'stop' });
    await this.#driver.drain(this.#leaseMs / 5);
    // The end of one save starts the next, which has what `stop` added.
    await this.#storing;
    this.#driver.close();
    await this.#storing;
  }

  #perform(effect: SiteServerEffect): void {
    if (effect.type === 'clock-skew') this.emit('clock-skew', { peer: effect.peer, offsetMs: effect.offsetMs });
    else if (effect.type === 'mismatch') {
      const text = `the site server ${show(effect.peer)} has other links or another ordering, and is ignored.`;
      reportError<SiteServerEvents>(
        this,
        new CoveyError('INVALID_ARGUMENT', `${text} Give every site server the same.`),
      );
    } else {
      this.#storing = this.#store?.save(effect).then(
        () => this.#driver.input({ type: 'saved', ok: true }),
        (error: unknown) => {
          reportError<SiteServerEvents>(this, error);
          this.#driver.input({ type: 'saved', ok: false });
        },
      );
    }
  }
}
