import type { Socket } from 'node:net';
import { OPCODE, OPCODE_MASK } from './packet.js';
import { deservesResponse } from './queries.js';

/** How many messages of one connection are worked on or written at a time. The rest wait in the socket. */
const MAX_PIPELINED = 64;

/** Over TCP, each message follows its length in two bytes. */
export function framed(message: Uint8Array): Buffer {
  const length = Buffer.alloc(2);
  length.writeUInt16BE(message.length);
  return Buffer.concat([length, message]);
}

/** Yields the messages of a connection, reading no faster than they are taken. It leaves the socket open. */
export async function* messagesOf(socket: Socket): AsyncGenerator<Buffer> {
  let unread = Buffer.alloc(0);
  for await (const chunk of socket.iterator({ destroyOnReturn: false })) {
    unread = Buffer.concat([unread, chunk]);
    while (unread.length >= 2 && unread.length >= 2 + unread.readUInt16BE(0)) {
      const end = 2 + unread.readUInt16BE(0);
      yield unread.subarray(2, end);
      unread = unread.subarray(end);
    }
  }
}

/**
 * Answers a connection's messages concurrently, each as soon as it can (RFC 7766), so that a miss does not hold up the hits
 * behind it. Resolves when all are written, after the client has ended or sent a message that gets no response.
 */
export async function answerStream(
  socket: Socket,
  respond: (message: Buffer) => Promise<Uint8Array | undefined>,
): Promise<void> {
  const open = new Set<Promise<void>>();
  // Updates keep their order, since a later one may undo an earlier one.
  let lastUpdate: Promise<unknown> = Promise.resolve();
  let onRoom = (): void => {};

  async function answer(message: Buffer): Promise<void> {
    const response = socket.destroyed ? undefined : await respond(message);
    if (response) await new Promise((resolve) => socket.write(framed(response), resolve));
  }

  for await (const message of messagesOf(socket)) {
    if (!deservesResponse(message)) break;
    const isUpdate = (message.readUInt16BE(2) & OPCODE_MASK) >> 11 === OPCODE.UPDATE;
    const answered: Promise<void> = (isUpdate ? lastUpdate.then(() => answer(message)) : answer(message))
      .catch(() => void socket.destroy())
      .then(() => {
        open.delete(answered);
        onRoom();
      });
    open.add(answered);
    if (isUpdate) lastUpdate = answered;
    if (open.size < MAX_PIPELINED) continue;
    await new Promise<void>((resolve) => {
      onRoom = resolve;
    });
  }
  await Promise.all(open);
}
