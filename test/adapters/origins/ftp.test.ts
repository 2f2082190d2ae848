import { ftpOrigin, serveFtp } from 'covey-cache/ftp';
import { describe, expect, test } from 'vitest';
import { memoryOrigin } from '../../../src/testing/memory-origin.js';
import { BROKEN_BODIES, lasting, withBodies } from '../../support/loopback.js';
import { expectContract } from '../../support/origin-contract.js';
import { AWKWARD_FILES, noise, readAll } from '../../support/trees.js';

const filesOf = (files) => memoryOrigin({ files, wallTime: () => 1_700_000_000_500 });
const serve = async (origin, options) => lasting(await serveFtp(origin, options));

describe('ftpOrigin', () => {
  test('reads another mirror', async () => {
    await expectContract(ftpOrigin((await serve(filesOf(AWKWARD_FILES))).url));
  });

  test('logs in, and shows the password nowhere', async () => {
    const { url } = await serve(filesOf({ '/f': 'one' }), { users: { me: 'p@ss' } });
    const origin = ftpOrigin(url.replace('//', '//me:p%40ss@'));
    expect(origin.id).toBe(url);
    expect(`${await readAll(origin, '/f')}`).toBe('one');
    await expect(ftpOrigin(url, { user: 'me', password: 'hunter2' }).list('/')).rejects.toThrow(
      /^FORBIDDEN(?!.*hunter2)/,
    );
    expect(() => ftpOrigin(url, { user: 'me', password: 'x\r\nDELE f' })).toThrow(/without line breaks/);
  });

  test('shares its connections, and gets them back from reads that are dropped', async () => {
    const { url } = await serve(filesOf({ '/f': noise(2_000_000) }));
    const origin = ftpOrigin(url, { maxConnections: 1 });
    for (const chunksTaken of [0, 1]) {
      const body = (await origin.read('/f')).body[Symbol.asyncIterator]();
      const controller = new AbortController();
      const impatient = origin.stat('/f', { signal: controller.signal });
      const patient = Promise.all([1, 2, 3].map(() => readAll(origin, '/f', { end: 5 })));
      controller.abort(new Error('enough'));
      await expect(impatient).rejects.toThrow('enough');
      if (chunksTaken) await body.next();
      await body.return();
      expect(await patient).toEqual([1, 2, 3].map(() => noise(5)));
    }
  });

  test.each(Object.keys(BROKEN_BODIES))('fails a download from a server whose file %s', async (fault) => {
    const { url } = await serve(withBodies(filesOf({ '/f': noise(200_000) }), BROKEN_BODIES[fault]));
    await expect(readAll(ftpOrigin(url), '/f')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  });

  test('lets other calls in while it lists a large directory', async () => {
    const files = Object.fromEntries(Array.from({ length: 100 }, (_, n) => [`/${n}`, 'x']));
    const origin = ftpOrigin((await serve(filesOf(files))).url, { maxConnections: 1 });
    const listing = origin.list('/');
    expect(await Promise.race([listing, origin.stat('/7')])).toMatchObject({ path: '/7' });
    expect(await listing).toHaveLength(100);
  });

  test('does not take a wrong directory in its URL for an empty tree', async () => {
    const origin = ftpOrigin(`${(await serve(filesOf({}))).url}typo/`);
    for (const call of ['list', 'stat']) await expect(origin[call]('/')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  });
});
