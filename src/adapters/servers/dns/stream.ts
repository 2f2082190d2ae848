import type { Socket } from 'node:net';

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
