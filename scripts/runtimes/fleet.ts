// What a fleet must do, whichever runtimes its members run on.
import { deepStrictEqual, ok, strictEqual } from 'node:assert';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Member } from './member.js';

const KEYS = ['large', ...Array.from({ length: 59 }, (_, n) => `user:${n}`)];
/** On a busy machine a read would outlast the default waits, and then rightly run a load of its own. */
const PATIENT = { name: 'patient', leaseMs: 60_000, readWaitMs: 60_000 };

/** Drives `members`, which were started in `folder`, from their joining to their exit. */
export async function checkFleet(folder: string, members: readonly Member[]): Promise<void> {
  const onAll = <T>(action: (member: Member) => Promise<T>): Promise<T[]> => Promise.all(members.map(action));
  const countLoads = async (): Promise<number> => (await onAll((each) => each.call('loads'))).reduce((a, b) => a + b);
  let version = 0;
  const changeSource = (): void => writeFileSync(join(folder, 'source.txt'), `${++version}`);

  /** All members read all keys at once. Afterwards each holds a copy of each, which the next write must take away. */
  async function expectFresh(when: string, loads: number): Promise<void> {
    const before = await countLoads();
    const read = await onAll((member) => member.call('read', KEYS));
    deepStrictEqual([...new Set(read.flat())], [version], `A read was stale ${when}.`);
    const loaded = (await countLoads()) - before;
    strictEqual(loaded, loads, `The fleet ran ${loaded} loads ${when}, not ${loads}.`);
    const held = await onAll((member) => member.call('held', KEYS));
    deepStrictEqual([...new Set(held.flat())], [version], `A member kept no copy ${when}.`);
  }

  /** A paused member hears of no write. When it wakes, only its own clock tells it that its lease has run out. */
  async function writePastPaused(writer: Member, paused: Member): Promise<void> {
    // A read that gives up on the fleet keeps no copy.
    while ((await paused.call('held', KEYS)).includes(null)) await paused.call('read', KEYS);
    paused.signal('SIGSTOP');
    changeSource();
    const written: string[] = [];
    const writes = KEYS.map((key) => writer.call('set', key, version).then(() => written.push(key)));
    // The writes of keys that the paused member owns wait until it wakes.
    await Promise.race(writes);
    const held = paused.call('held', written);
    paused.signal('SIGCONT');
    ok(!(await held).includes(version - 1), 'A member served an old value after a pause.');
    await Promise.all(writes);
  }

  const peers = await onAll((member) => member.call('id'));
  await onAll((member) => member.call('join', { ...PATIENT, peers }));
  changeSource();
  await expectFresh('at the start', KEYS.length);
  for (const writer of members) {
    changeSource();
    await Promise.all(KEYS.map((key) => writer.call('set', key, version)));
    await expectFresh('after set', 0);
    changeSource();
    await Promise.all(KEYS.map((key) => writer.call('delete', key)));
    await expectFresh('after delete', KEYS.length);
    changeSource();
    await writer.call('deleteByTag');
    await expectFresh('after deleteByTag', KEYS.length);
  }
  const [first, last] = [members[0], members.at(-1)];
  ok(first && last);
  // A write waits for a paused member for a whole lease, so this cache has the default one.
  await onAll((member) => member.call('join', { name: 'paused', peers }));
  await writePastPaused(first, last);
  const read = await onAll((member) => member.call('read', KEYS));
  deepStrictEqual([...new Set(read.flat())], [version], 'A read was stale after a pause.');
  deepStrictEqual([...new Set(await onAll((member) => member.close()))], [0], 'A member did not exit cleanly.');
}
