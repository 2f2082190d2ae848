export { type RedisMembershipOptions, redisMembership } from '../adapters/membership/redis.js';
export type {
  IoredisClient,
  IoredisPubSub,
  NodeRedisClient,
  NodeRedisPubSub,
  PubSubClient,
  RedisClient,
  ScriptClient,
} from '../adapters/shared/redis-clients.js';
export { type RedisTransportOptions, redisTransport } from '../adapters/transports/redis.js';
