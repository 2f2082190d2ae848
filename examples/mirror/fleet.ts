// One web server as the origin, a directory server and three edges, all on loopback.
// Run it with: npx tsx examples/mirror/fleet.ts [FOLDER]
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { createDirectoryServer, createEdge } from 'covey-cache';
import { serveFtp } from 'covey-cache/ftp';
import { httpOrigin, serveHttp } from 'covey-cache/http';
import { folderOrigin, tcpTransport } from 'covey-cache/node';

const folder = process.argv[2] ?? fileURLToPath(new URL('..', import.meta.url));
const running: { close(): Promise<void> }[] = [];

function keep<T extends { close(): Promise<void> }>(part: T): T {
  running.unshift(part);
  return part;
}

// This stands in for nginx or Apache. The mirror knows only its URL.
const origin = keep(await serveHttp(folderOrigin(folder)));
const mounts = { '/pub': httpOrigin(origin.url) };
console.log(`origin  ${origin.url}`);

const hub = keep(await tcpTransport());
keep(createDirectoryServer({ transport: hub, mounts, pollMs: 5000 }));

for (const name of ['edge 1', 'edge 2', 'edge 3']) {
  const transport = keep(await tcpTransport());
  const edge = keep(createEdge({ transport, directories: [hub.id], mounts }));
  edge.on('fetched', ({ path, from }) => console.log(`${name} got ${path} from ${from ?? 'the origin'}`));
  await edge.list('/pub');
  const http = keep(await serveHttp(edge));
  const ftp = keep(await serveFtp(edge));
  console.log(`${name}  ${http.url}pub/  ${ftp.url}pub/  (peers know it as ${transport.id})`);
}

console.log('Fetch one file from each edge: only the first fetch reaches the origin. Ctrl-C stops.');
await Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
for (const part of running) await part.close();
