// A node in a worker thread, joined to the others by the ports that it is given, or else by a broadcast channel.
import { parentPort, workerData } from 'node:worker_threads';
import { broadcastChannelTransport, createCache, messagePortTransport } from 'covey-cache';
import { converse } from '../../support/programs.js';
import { cacheHandlers } from './remote-cache.js';

const { id, peers, ports } = workerData;
const transport = ports ? messagePortTransport({ id, ports }) : broadcastChannelTransport({ id });
converse(parentPort, (note) => parentPort.postMessage(note), cacheHandlers(createCache({ transport, peers })));
