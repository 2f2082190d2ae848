import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { connect } from 'node:net';
import { createInterface } from 'node:readline';
import { onTestFinished } from 'vitest';

/** Closes a server or a node when the current test ends. */
export function lasting(part) {
  onTestFinished(() => part.close());
  return part;
}

export async function webServer(handler) {
  const server = createServer(handler).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}/`;
}

/** Unlike `fetch`, this sends the path as it is written. */
export async function ask({ port }, path, options = {}) {
  const [response] = await once(request({ host: '127.0.0.1', port, path, agent: false, ...options }).end(), 'response');
  const body = Buffer.concat(await response.toArray());
  return { status: response.statusCode, headers: response.headers, body, text: `${body}` };
}

export function dial(port, options = {}) {
  const socket = connect({ host: '127.0.0.1', port, ...options }).on('error', () => {});
  onTestFinished(() => void socket.destroy());
  return socket;
}

/** A bare FTP control connection. Each reply comes as one text. */
export async function ftpControl({ port }, login = ['anonymous', 'x']) {
  const socket = dial(port);
  const lines = createInterface({ input: socket, crlfDelay: Number.POSITIVE_INFINITY })[Symbol.asyncIterator]();
  async function reply() {
    const { value, done } = await lines.next();
    if (done) return 'closed';
    return /^\d{3} /.test(value) ? value : `${value}\n${await reply()}`;
  }
  function say(command) {
    socket.write(`${command}\r\n`);
    return reply();
  }
  const passivePort = async () => Number(/\|(\d+)\|/.exec(await say('EPSV'))[1]);
  async function fetch(command) {
    const data = dial(await passivePort());
    const opening = await say(command);
    if (!opening.startsWith('150')) return { reply: opening };
    const body = await data.toArray().then(Buffer.concat, (error) => error);
    return { body, text: `${body}`, reply: await reply() };
  }
  const greeting = await reply();
  if (login) {
    await say(`USER ${login[0]}`);
    await say(`PASS ${login[1]}`);
  }
  return { socket, greeting, reply, say, passivePort, fetch };
}

/** An origin whose one file never ends, and which counts the bytes taken and the bodies still open. */
export function endlessOrigin() {
  const info = { path: '/endless', kind: 'file', size: 2 ** 40, modifiedAt: 0, version: '1' };
  const chunk = new Uint8Array(65_536);
  const state = { open: 0, bytes: 0 };
  async function* body() {
    state.open++;
    try {
      for (; ; state.bytes += chunk.length) yield chunk;
    } finally {
      state.open--;
    }
  }
  return {
    id: 'endless',
    state,
    list: async () => [info],
    stat: async () => info,
    read: async () => ({ info, body: body() }),
  };
}

/** Replaces the bodies of an origin's files with what `alter` makes of them. */
export const withBodies = (origin, alter) => ({
  ...origin,
  async read(path, call) {
    const file = await origin.read(path, call);
    return file && { info: file.info, body: alter(file.body) };
  },
});

/** Ways for a body to go wrong. None may reach a client as a whole file. */
export const BROKEN_BODIES = {
  async *'fails half-way'(body) {
    for await (const chunk of body) {
      yield chunk;
      throw new Error('lost');
    }
  },
  async *'fails after its last byte'(body) {
    yield* body;
    throw new Error('bad checksum');
  },
  async *'ends early'(body) {
    for await (const chunk of body) yield chunk.subarray(1);
  },
  async *'goes on too long'(body) {
    yield* body;
    yield new Uint8Array(1);
  },
};
