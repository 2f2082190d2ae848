export { kubernetesMembership } from '../adapters/membership/kubernetes/index.js';
export type { KubernetesMembershipOptions } from '../adapters/membership/kubernetes/options.js';
