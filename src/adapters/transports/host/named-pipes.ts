import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import type { NodeId } from '../../../core/adapters.js';
import { digestOf } from '../../shared/digest.js';
import type { Endpoint } from './endpoint.js';

/** A named pipe is no file: nobody can delete it, and it ends with its process. */
export function namedPipes(folder: string, id: NodeId): Endpoint {
  const pipeOf = (member: NodeId): string => `\\\\.\\pipe\\covey-${digestOf(folder.toLowerCase())}-${member}`;
  let listening = false;
  return {
    paths: [],
    isPublished: () => listening,
    async listen() {
      const server = createServer().listen({ path: pipeOf(id), exclusive: true });
      await once(server, 'listening');
      listening = true;
      return server;
    },
    connect: (to) => connect(pipeOf(to)),
    noSocketIsOpen: () => false,
    sweep: async () => {},
    close() {},
  };
}
