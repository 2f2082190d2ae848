export { postgresChanges } from '../adapters/changes/postgres/index.js';
export type { PostgresChangesOptions, RowMapping } from '../adapters/changes/postgres/options.js';
export { type PostgresMembershipOptions, postgresMembership } from '../adapters/membership/postgres.js';
export type { PostgresConnection } from '../adapters/shared/postgres-session.js';
