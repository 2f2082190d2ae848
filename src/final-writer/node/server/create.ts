import { assertNever } from '../../../core/assert.js';
import { CoveyError, show } from '../../../core/errors.js';
import { NodeService } from '../../../runtime/node.js';
import type { SiteServerEvents, SiteServerOptions, SiteService } from '../../api.js';
import type { SiteServerCommand } from '../../machine/server/inputs.js';
import type { SiteServerEffect } from '../../machine/server/outputs.js';
import type { FinalWriterMessage } from '../../messages.js';
import { codec } from '../../wire.js';
import { TimedStore } from '../timed-store.js';
import { CatalogStore } from './catalog-store.js';
import { ClockedServer } from './clocked-server.js';
import { checkServerOptions, type ServerSetup } from './options.js';

interface ServerProtocol {
  message: FinalWriterMessage;
  command: SiteServerCommand;
  effect: SiteServerEffect;
  results: object;
}

/** Starts the one server of a site. It answers its clients from one lease after its start. */
export function createSiteServer(options: SiteServerOptions): SiteService {
  return new SiteNode(checkServerOptions(options));
}

class SiteNode extends NodeService<SiteServerEvents, ServerProtocol> implements SiteService {
  readonly #machine: ClockedServer;
  readonly #store: CatalogStore | undefined;
  readonly #leaseMs: number;
  /** The latest save. The machine asks for one at a time. */
  #saving: Promise<void> | undefined;

  constructor(setup: ServerSetup) {
    const settings = setup.node;
    const machine = new ClockedServer(setup.machine, settings.clock);
    super({ settings, codec, machine });
    const store =
      setup.store && new CatalogStore(new TimedStore(setup.store, settings.clock, settings.timeoutMs), settings.name);
    this.#machine = machine;
    this.#store = store;
    this.#leaseMs = settings.leaseMs;
    this.driver.input({ type: 'start' });
    // If the store cannot be read, the node stops, since it would otherwise overwrite the catalog that is there.
    this.start(store && (() => this.#load(store)));
  }

  stats(): { entries: number; clients: number } {
    return this.#machine.stats();
  }

  protected async shutDown(): Promise<void> {
    this.driver.input({ type: 'stop' });
    await this.driver.drain(this.#leaseMs / 5);
    await this.started.catch(() => undefined);
    // A save that was under way at `stop` lacks what `stop` added. Its end starts one more, so there are two to wait
    // for.
    await this.#saving;
    this.driver.close();
    await this.#saving;
  }

  protected perform(effect: SiteServerEffect): void {
    switch (effect.type) {
      case 'save':
        this.#saving = this.#store?.save(effect).then(
          () => this.driver.input({ type: 'saved', ok: true }),
          (error: unknown) => {
            this.report(error);
            this.driver.input({ type: 'saved', ok: false });
          },
        );
        break;
      case 'clock-skew':
        this.emit('clock-skew', { peer: effect.peer, offsetMs: effect.offsetMs });
        break;
      case 'mismatch': {
        const text = `the site server ${show(effect.peer)} has other links or another ordering, and is ignored.`;
        this.report(new CoveyError('INVALID_ARGUMENT', `${text} Give every site server the same.`));
        break;
      }
      default:
        assertNever(effect, 'effect of SiteServer');
    }
  }

  async #load(store: CatalogStore): Promise<void> {
    const { loaded, damaged } = await store.load();
    if (damaged > 0) this.emit('damaged', { entries: damaged });
    this.driver.input(loaded);
  }
}
