import { expect } from 'vitest';
import { collectBytes } from '../../src/core/bytes.js';
import { AWKWARD_FILES, digest, digestsOf, readAll, walk } from './trees.js';

/** Checks an origin that serves AWKWARD_FILES. */
export async function expectContract(origin) {
  const found = {};
  for (const listed of await walk(origin)) {
    const file = await origin.read(listed.path);
    found[listed.path] = digest(await collectBytes(file.body));
    expect(file.info).toEqual(listed);
    expect(await origin.stat(listed.path)).toEqual(listed);
  }
  expect(found).toEqual(digestsOf(AWKWARD_FILES));

  const big = AWKWARD_FILES['/big.bin'];
  const end = big.length;
  for (const range of [[0, 1], [70_000, 900_001], [end - 5], [end - 5, end + 5], [9, 9], [end], [end + 1, end + 9]]) {
    const bytes = await readAll(origin, '/big.bin', { start: range[0], end: range[1] });
    expect(digest(bytes), `${range}`).toBe(digest(big.subarray(...range)));
  }
  expect(await readAll(origin, '/empty', { start: 0, end: 10 })).toHaveLength(0);

  for (const path of ['/', '/a/b', '/日本語']) {
    expect(await origin.stat(path)).toMatchObject({ path, kind: 'directory' });
    expect(await origin.read(path)).toBeUndefined();
  }
  for (const path of ['/nothing', '/no/thing', '/empty/below', '/empty\r\nDELE big.bin']) {
    expect(await origin.stat(path), path).toBeUndefined();
    expect(await origin.read(path), path).toBeUndefined();
  }
  for (const path of ['/nothing', '/empty'])
    await expect(origin.list(path)).rejects.toMatchObject({ code: 'NOT_FOUND' });
  await expect(origin.read('/../secret')).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });

  const reason = new Error('enough');
  const controller = new AbortController();
  const { body } = await origin.read('/big.bin', { signal: controller.signal });
  const reading = (async () => {
    for await (const _ of body) controller.abort(reason);
  })();
  await expect(reading).rejects.toBe(reason);
  await expect(origin.list('/', { signal: controller.signal })).rejects.toBe(reason);
}
