// Bundles tab.ts and serves it on loopback, at a free port.
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const pathOf = (name: string): string => fileURLToPath(new URL(name, import.meta.url));

const page = await readFile(pathOf('index.html'));
const { outputFiles } = await build({
  entryPoints: [pathOf('tab.ts')],
  bundle: true,
  format: 'esm',
  target: 'es2022',
  write: false,
  // These two make it use the sources. With the package installed, leave them out.
  alias: { 'covey-cache': pathOf('../../src/index.ts'), '#sha256': pathOf('../../src/core/sha256-portable.ts') },
  tsconfigRaw: {},
});

const server = createServer(({ url }, response) => {
  if (url === '/') response.setHeader('content-type', 'text/html').end(page);
  else if (url === '/tab.js') response.setHeader('content-type', 'text/javascript').end(outputFiles[0]?.contents);
  else response.writeHead(404).end();
});
await once(server.listen(0, '127.0.0.1'), 'listening');
console.log(`http://127.0.0.1:${(server.address() as AddressInfo).port}/`);
