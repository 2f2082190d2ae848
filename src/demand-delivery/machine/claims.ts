import type { NodeId } from '../../core/adapters.js';
import { setNewest } from '../../core/recency.js';
import type { Message } from '../messages.js';

/** The oldest claims are forgotten beyond this. By then their files have long been announced. */
const MAX_CLAIMS = 50_000;

/**
 * Lets one edge of those that miss a file go to the origin, and points the others to it. A claim is only a hint, so it
 * needs no lease and no release: the first edge that finds it wrong takes it over.
 */
export class Claims {
  readonly #byFile = new Map<string, { edge: NodeId; ticket: number }>();
  #tickets = 0;

  decide(from: NodeId, { id, path, version, failedTicket }: Message<'claim'>): Message<'claim-reply'> {
    const file = `${path}\0${version}`;
    let claim = this.#byFile.get(file);
    // Tickets, not names, so that of several edges that were let down by one claim only the first succeeds it.
    if (!claim || claim.edge === from || claim.ticket === failedTicket) {
      claim = { edge: from, ticket: ++this.#tickets };
      setNewest(this.#byFile, file, claim);
    }
    if (this.#byFile.size > MAX_CLAIMS) {
      for (const old of [...this.#byFile.keys()].slice(0, MAX_CLAIMS / 10)) this.#byFile.delete(old);
    }
    return { type: 'claim-reply', id, path, ...claim };
  }
}
