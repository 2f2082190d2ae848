import { executionAsyncResource } from 'node:async_hooks';
import { expect, test } from 'vitest';
import { Ambient } from '../../src/runtime/ambient.js';

test('each ambient keeps its own value across an await, and many cost a promise no more than one', async () => {
  const symbolsOfPromise = () =>
    Promise.resolve().then(() => Object.getOwnPropertySymbols(executionAsyncResource()).length);
  const [outer, inner, ...others] = Array.from({ length: 50 }, () => new Ambient());
  const withOne = await outer.enter('first', symbolsOfPromise);
  for (const ambient of others) ambient.enter('other', () => {});
  const seen = await outer.enter('outer', () =>
    inner.enter('inner', async () => [await symbolsOfPromise(), outer.current, inner.current]),
  );
  expect(seen).toEqual([withOne, 'outer', 'inner']);
  for (const ambient of [outer, outer, inner, ...others]) ambient.leave();
  expect(outer.current).toBeUndefined();
});
