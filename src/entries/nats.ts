export { type NatsClient, type NatsTransportOptions, natsTransport } from '../adapters/nats/index.js';
