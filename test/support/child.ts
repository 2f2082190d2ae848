import { once } from 'node:events';
import { writeSync } from 'node:fs';
import { folderOrigin } from '../../src/adapters/origins/folder/index.js';
import { diskStore } from '../../src/adapters/stores/disk/index.js';
import { collectBytes } from '../../src/core/bytes.js';

const [role, folder] = process.argv.slice(2);
const say = (line) => writeSync(1, `${line}\n`);

const roles = {
  async 'write-for-ever'() {
    const store = await diskStore(folder);
    async function* neverEnding() {
      yield new Uint8Array(600_000);
      await new Promise(() => {});
    }
    store.write('unfinished', neverEnding());
    for (let round = 1; ; round++) {
      await store.write('k', new Uint8Array(300_000 + round).fill(round));
      say(round);
    }
  },

  async overfill() {
    const tooMuch = new Uint8Array(8_000_000);
    const store = await diskStore(`${folder}/store`);
    await store.write('k', tooMuch).catch((error) => say(error.message));
    await store.write('small', Uint8Array.of(1));
    await store.close();
    const origin = folderOrigin(`${folder}/origin`);
    await origin
      .write('/k', tooMuch, { ifVersion: (await origin.stat('/k')).version })
      .catch((error) => say(error.message));
  },

  async count() {
    const origin = folderOrigin(folder);
    say('ready');
    await once(process.stdin, 'data');
    for (let added = 0; added < 25; ) {
      try {
        const { info, body } = await origin.read('/count');
        const next = Number(Buffer.from(await collectBytes(body))) + 1;
        await origin.write('/count', Buffer.from(String(next)), { ifVersion: info.version });
        added++;
      } catch (error) {
        if (error.code !== 'CONFLICT') throw error;
      }
    }
    say('done');
  },
};

await roles[role]();
