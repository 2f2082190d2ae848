export { type NatsClient, type NatsTransportOptions, natsTransport } from '../adapters/transports/nats.js';
