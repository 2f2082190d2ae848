export { type EtcdMembershipOptions, etcdMembership } from '../adapters/membership/etcd/index.js';
