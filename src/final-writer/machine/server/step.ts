import { Step } from '../../../core/step.js';
import type { FinalWriterMessage } from '../../messages.js';
import type { SiteServerEffect, SiteServerOutput } from './outputs.js';

/** The step of a site server. A server takes no calls, so no result of a call is among its outputs. */
export class ServerStep extends Step<FinalWriterMessage, SiteServerEffect> {
  declare out: SiteServerOutput[];
}
