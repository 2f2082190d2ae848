export type { IoredisClient, NodeRedisClient, RedisClient } from '../adapters/redis/clients.js';
export { type RedisMembershipOptions, redisMembership } from '../adapters/redis/membership.js';
export { type RedisTransportOptions, redisTransport } from '../adapters/redis/transport.js';
