// One laptop: an offline cache on disk, which does what the parent process tells it.
import { createOfflineCache, createSessionServer } from 'covey-cache';
import { diskStore, folderOrigin, tcpTransport } from 'covey-cache/node';

const [originFolder = '', storeFolder = '', meetingPoint] = process.argv.slice(2);

const transport = await tcpTransport();
const store = await diskStore(storeFolder);
// Without an address to join, this member hosts the session on its own transport.
const server = meetingPoint === undefined ? createSessionServer({ transport }) : undefined;
const cache = createOfflineCache({
  origin: folderOrigin(originFolder, { id: 'team-files' }),
  transport,
  sessionServer: meetingPoint ?? transport.id,
  store,
});

const encode = (text: string): Uint8Array => new TextEncoder().encode(text);
const decode = (data: Uint8Array | undefined): string => new TextDecoder().decode(data);

const commands = {
  hoard: (path: string) => cache.hoard(path),
  write: (path: string, text: string) => cache.writeFile(path, encode(text)),
  resolve: (path: string, text: string) => cache.resolveConflict(path, encode(text)),
  async read(path: string) {
    const text = decode(await cache.readFile(path));
    return `"${text}" (${(await cache.inspect(path))?.state})`;
  },
  async reintegrate() {
    await cache.reintegrate();
    const conflicts = (await cache.conflicts()).map(
      ({ path, mine, theirs }) => `conflict in ${path}: mine "${decode(mine)}", theirs "${decode(theirs?.data)}"`,
    );
    return conflicts.join('; ') || 'no conflicts';
  },
};
export type Command = [name: keyof typeof commands, path?: string, text?: string];

process.on('message', async ([name, path = '', text = '']: Command) => {
  process.send?.((await commands[name](path, text).catch(String)) ?? 'done');
});
process.on('disconnect', async () => {
  for (const part of [cache, server, store, transport]) await part?.close();
});
process.send?.(transport.id);
