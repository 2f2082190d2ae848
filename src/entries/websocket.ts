export type { ClientSocket } from '../adapters/transports/websocket/client.js';
export {
  type RelayServer,
  type WebSocketRelay,
  type WebSocketRelayOptions,
  webSocketRelay,
} from '../adapters/transports/websocket/relay.js';
export type { RelayApplicant, RelaySocket } from '../adapters/transports/websocket/router.js';
export { type WebSocketTransportOptions, webSocketTransport } from '../adapters/transports/websocket/transport.js';
