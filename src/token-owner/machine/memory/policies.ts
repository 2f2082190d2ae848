import type { Config } from '../settings.js';
import { AdaptivePolicy } from './adaptive-policy.js';
import type { Policy } from './policy.js';

export function createPolicy({ policy, priorityWeight }: Pick<Config, 'policy' | 'priorityWeight'>): Policy {
  switch (policy) {
    case 'adaptive':
      return new AdaptivePolicy();
    case 'priority-lru':
      return paperPolicy('to-idlest', priorityWeight);
    case 'global-lru':
      return paperPolicy('to-idlest', 1);
    case 'n-chance':
      return paperPolicy('once-at-random', 1);
    case 'local-lru':
      return paperPolicy('never', 1);
  }
}

function paperPolicy(forwarding: Policy['forwarding'], nonMasterWeight: number): Policy {
  return {
    queues: 2,
    queueOf: (master) => (master ? 0 : 1),
    weightOf: (queue) => (queue === 0 ? 1 : nonMasterWeight),
    ownerKeepsCopy: true,
    mastersRestAtOwner: false,
    alwaysSendsStatus: true,
    forwarding,
    forwardingMargin: 1,
  };
}
