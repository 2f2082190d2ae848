// Every tab of this page is a node of one cache.
// Run it with: npx tsx examples/browser-tabs/serve.ts
import { broadcastChannelTransport, createCache } from 'covey-cache';
import { indexedDbMembership } from './membership.js';

function show(id: string, text: unknown): void {
  document.getElementById(id)?.replaceChildren(String(text));
}

const cache = createCache<string>({
  transport: broadcastChannelTransport({ id: crypto.randomUUID() }),
  peers: await indexedDbMembership('covey'),
  // A tab that closes cannot say goodbye, so writes may wait this long for it.
  leaseMs: 3000,
});
cache.on('members', ({ members }) => show('tabs', members.length));
cache.on('error', (error) => show('problem', error));

document.querySelector('form')?.addEventListener('submit', (event) => {
  event.preventDefault();
  cache.set('note', document.querySelector('input')?.value ?? '').then(
    () => show('problem', ''),
    (error: unknown) => show('problem', error),
  );
});

async function showNote(): Promise<void> {
  show('note', (await cache.get('note')) ?? 'none');
}

await cache.watch('note', showNote);
await showNote();
