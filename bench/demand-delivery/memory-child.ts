// Passes one large file to curl and prints how far the resident memory of this process rose, in bytes.
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { download, Site } from './site.js';

const [route, sizeText] = process.argv.slice(2);
const size = Number(sizeText);

await using site = await Site.create();
const file = await open(join(site.root, 'large'), 'w');
await file.truncate(size);
await file.close();
const first = await site.addEdge(route === 'uncached' ? size / 2 : size);
const last = route === 'relayed' ? await site.addEdge(size) : first;

const before = process.memoryUsage.rss();
let peak = before;
const sampler = setInterval(() => {
  peak = Math.max(peak, process.memoryUsage.rss());
}, 5);
if (route === 'relayed') await download(new URL('large', first.url), size);
await download(new URL('large', last.url), size);
clearInterval(sampler);

const { originBytes, peerBytes } = last.edge.status();
if ((route === 'relayed' ? peerBytes : originBytes) !== size) throw new Error(`The file was not ${route}.`);
console.log(Math.max(peak, process.memoryUsage.rss()) - before);
