import type { Clock } from '../../../core/adapters.js';
import type { SiteServerInput } from '../../machine/server/inputs.js';
import { SiteServer } from '../../machine/server/machine.js';
import type { SiteServerOutput } from '../../machine/server/outputs.js';
import type { GivenServerSettings } from '../../machine/server/settings.js';

/**
 * A site server that is told the wall time before each step. The one reading that `start` can carry would not do for a
 * server that runs for months: after its clock was corrected, it would go on winning or losing races by the old error.
 */
export class ClockedServer extends SiteServer {
  readonly #clock: Clock;

  constructor(settings: GivenServerSettings, clock: Clock) {
    super(settings);
    this.#clock = clock;
  }

  override step(now: number, input: SiteServerInput): readonly SiteServerOutput[] {
    // A reading has no outputs.
    super.step(now, { type: 'wall-time', wallTimeMs: this.#clock.wallTime() });
    return super.step(now, input);
  }
}
