export { type RedisMembershipOptions, redisMembership } from '../adapters/membership/redis.js';
export type { IoredisClient, NodeRedisClient, RedisClient } from '../adapters/shared/redis-clients.js';
export { type RedisTransportOptions, redisTransport } from '../adapters/transports/redis.js';
