import type { NodeId } from '../../core/adapters.js';
import { setNewest } from '../../core/recency.js';
import type { Message } from '../messages.js';

/** The oldest claims are forgotten beyond this. By then their files have long been announced. */
const MAX_CLAIMS = 50_000;

/**
 * The arbiter's table. Of the edges that miss a file, the first to claim it reads the origin, and the others are sent to
 * that edge. A claim is only a hint, so it needs no lease and no release: an edge that finds it wrong takes it over.
 */
export class Claims {
  readonly #byFile = new Map<string, { edge: NodeId; ticket: number }>();
  #tickets = 0;

  decide(from: NodeId, { id, path, version, failedTicket }: Message<'claim'>): Message<'claim-reply'> {
    const file = `${path}\0${version}`;
    let claim = this.#byFile.get(file);
    // Say that a holds the claim and crashes, and b and c both report its ticket. b takes over under a new ticket, so c's
    // report no longer matches, and c is sent to b. Only one of them goes to the origin.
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
