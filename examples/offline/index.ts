// Three laptops, each a process, lose the shared folder and help each other until it is back.
// Run it with: npx tsx examples/offline/index.ts
import { fork } from 'node:child_process';
import { on, once } from 'node:events';
import { mkdir, mkdtemp, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Command } from './member.js';

const folder = await mkdtemp(join(tmpdir(), 'covey-offline-'));
const origin = join(folder, 'origin');
await mkdir(join(origin, 'trip'), { recursive: true });
await writeFile(join(origin, 'trip/plan.txt'), 'meet at noon');

async function startMember(name: string, ...meetingPoint: string[]) {
  const child = fork(new URL('./member.ts', import.meta.url), [origin, join(folder, name), ...meetingPoint]);
  const exited = once(child, 'exit');
  const replies = on(child, 'message', { close: ['exit'] });
  const reply = async (): Promise<string> => {
    const { done, value } = await replies.next();
    if (done) throw new Error(`${name} has stopped.`);
    return value[0];
  };
  return {
    address: await reply(),
    async run(...command: Command): Promise<void> {
      child.send(command);
      console.log(`${name}: ${command.join(' ')} -> ${await reply()}`);
    },
    async stop(): Promise<void> {
      child.disconnect();
      await exited;
    },
  };
}

const host = await startMember('host');
const [first, second] = await Promise.all([startMember('first', host.address), startMember('second', host.address)]);
try {
  await first.run('hoard', '/trip');

  console.log('\nThe origin goes away.');
  await rename(origin, `${origin}.away`);
  await second.run('read', '/trip/plan.txt');
  await second.run('read', '/trip/map.png');
  await first.run('write', '/trip/plan.txt', 'meet at one');
  await second.run('write', '/trip/plan.txt', 'meet by the lake');

  console.log('\nThe origin returns. Whoever reaches it second has a conflict.');
  await rename(`${origin}.away`, origin);
  await first.run('reintegrate');
  await second.run('reintegrate');
  const loser = (await readFile(join(origin, 'trip/plan.txt'), 'utf8')) === 'meet at one' ? second : first;
  await loser.run('resolve', '/trip/plan.txt', 'meet at one, by the lake');
  await loser.run('reintegrate');
  await host.run('read', '/trip/plan.txt');
} finally {
  await Promise.all([host, first, second].map((member) => member.stop()));
  await rm(folder, { recursive: true });
}
