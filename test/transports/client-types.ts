// Compiled, never run: the real clients must fit the structural types that stand in for them.
import { MessageChannel as NodeChannel, parentPort, type Worker } from 'node:worker_threads';
import { connect } from '@nats-io/transport-node';
import { natsTransport } from 'covey-cache/nats';
import { redisMembership, redisTransport } from 'covey-cache/redis';
import { webSocketRelay, webSocketTransport } from 'covey-cache/websocket';
import { Cluster, Redis } from 'ioredis';
import { createClient, createCluster } from 'redis';
import { WebSocket as NodeSocket, WebSocketServer } from 'ws';
import { messagePortTransport } from '../../src/adapters/message-port/index.js';

declare const worker: Worker;
redisMembership(new Redis());
redisMembership(new Cluster([]));
redisMembership(createClient());
redisMembership(createCluster({ rootNodes: [] }));
await redisTransport(createClient({ RESP: 2 }), { id: 'a' });
await natsTransport(await connect(), { id: 'a' });
await webSocketRelay({ WebSocketServer, token: 't' });
await webSocketTransport({ url: '', id: 'a', WebSocket: NodeSocket });
await webSocketTransport({ url: '', id: 'a', WebSocket });
messagePortTransport({
  id: 'a',
  ports: { worker, a: new NodeChannel().port1, b: new MessageChannel().port1, c: new globalThis.Worker('') },
});
if (parentPort) messagePortTransport({ id: 'a', ports: { parentPort } });
