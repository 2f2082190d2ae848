// One site: a server, and a client that edits the shared documents. main.ts starts three of these.
import { once } from 'node:events';
import { createFileClient, createSiteServer, type SiteLink } from 'covey-cache';
import { diskStore, tcpTransport } from 'covey-cache/node';
import { withDistance } from './far-transport.js';

const [city = '', folder = ''] = process.argv.slice(2);
const encode = (lines: string[]): Uint8Array => new TextEncoder().encode(JSON.stringify(lines));
const decode = (data: Uint8Array | undefined): string[] => (data ? JSON.parse(new TextDecoder().decode(data)) : []);

/** Tells main.ts something, and waits for its answer. */
async function meet(message: string): Promise<unknown> {
  process.send?.(message);
  return (await once(process, 'message'))[0];
}

/** Under `serial`, a close fails if somebody else got in first, so trying again loses nobody's line. */
async function append(path: string, line: string): Promise<void> {
  for (;;) {
    await using file = await client.open(path);
    file.write(encode([...decode(file.data), line]));
    const { outcome } = await file.close();
    console.log(`${city}: ${path} ${outcome}`);
    if (outcome === 'committed') return;
  }
}

// Without main.ts there is nobody to stop this process.
process.once('disconnect', () => process.exit());

const tcp = await tcpTransport();
const links = (await meet(tcp.id)) as SiteLink[];
// A server and a client may share a transport.
const common = { transport: withDistance(tcp, (id) => id === tcp.id, 60), leaseMs: 1000, timeoutMs: 30_000 };
const server = createSiteServer({ ...common, links, ordering: 'serial' });
const client = createFileClient({ ...common, server: tcp.id, store: await diskStore(folder) });

await client.writeFile(`/notes/${city}.json`, encode([`The weather in ${city}`]));
await append('/guestbook.json', `${city} was here`);

// The other sites' closes show up here after a delay.
for (;;) {
  const changed = new Promise((resolve) => client.once('change', resolve));
  const [notes, guests] = [await client.list('/notes'), decode(await client.readFile('/guestbook.json'))];
  if (notes.length === 3 && guests.length === 3) {
    console.log(`${city} reads ${JSON.stringify(guests)}`);
    break;
  }
  await changed;
}

await meet('done');
await client.close();
await server.close();
await tcp.close();
process.disconnect();
