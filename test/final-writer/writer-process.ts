import { createFileClient } from 'covey-cache';
import { diskStore, tcpTransport } from 'covey-cache/node';

// Writes three files in turn until it is killed, and prints the number of each write that was committed.
const [server, folder, first, leaseMs] = process.argv.slice(2);
const [transport, store] = [await tcpTransport(), await diskStore(folder)];
const client = createFileClient({ transport, store, server, leaseMs: Number(leaseMs), timeoutMs: 60_000 });
for (let n = Number(first); ; n++) {
  const { outcome } = await client.writeFile(`/${n % 3}`, new Uint8Array(new Uint32Array(20_000).fill(n).buffer));
  if (outcome === 'committed') console.log(n);
}
