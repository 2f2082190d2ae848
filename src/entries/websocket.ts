export type { ClientSocket } from '../adapters/websocket/client.js';
export {
  type RelayServer,
  type WebSocketRelay,
  type WebSocketRelayOptions,
  webSocketRelay,
} from '../adapters/websocket/relay.js';
export type { RelayApplicant, RelaySocket } from '../adapters/websocket/switchboard.js';
export { type WebSocketTransportOptions, webSocketTransport } from '../adapters/websocket/transport.js';
