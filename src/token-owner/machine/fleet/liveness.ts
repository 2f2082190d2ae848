import type { NodeId } from '../../../core/adapters.js';
import type { Context } from './context.js';

/** A member is silent once it has left a request for a lease unanswered for this share of a lease. */
const UNANSWERED_SHARE = 1 / 8;
/** Or once this little is left of its lease. It grants none beyond its own view, so that view is running out. */
const LEFT_SHARE = 1 / 5;

/** How a node's dealings with the other members stand. It decides whom to mark, and plays no part in freshness. */
export interface MemberLiveness {
  /** Whether this node may act, by its view or by the others' word. */
  readonly active: boolean;
  readonly silent: ReadonlySet<NodeId>;
  /** A member that has only just been asked for its first lease is neither silent nor answering. */
  readonly answering: ReadonlySet<NodeId>;
}

export function livenessOf(context: Context, now: number): MemberLiveness {
  const { ring, self, leases, config, lastPause } = context;
  const [silent, answering] = [new Set<NodeId>(), new Set<NodeId>()];
  for (const { id } of ring.members) {
    if (id === self.id) continue;
    const until = leases.heldUntil(id);
    const unansweredMs = now - Math.max(leases.askedAt(id) ?? now, lastPause.to);
    const fading = Number.isFinite(until) && until < now + LEFT_SHARE * config.leaseMs;
    if (fading || unansweredMs >= UNANSWERED_SHARE * config.leaseMs) silent.add(id);
    else if (now < until) answering.add(id);
  }
  return { active: now < context.activeUntil, silent, answering };
}
