export { type EtcdMembershipOptions, etcdMembership } from '../adapters/etcd/index.js';
