import { expect, test } from 'vitest';
import { FlushTiming } from '../../src/runtime/flush-timing.js';

/** A transport whose turns the test takes by hand. */
function rig() {
  const state = { now: 0, flushes: 0, deferred: [] };
  const transport = { defer: (flush) => state.deferred.push(flush) };
  const timing = new FlushTiming(transport, { now: () => state.now }, () => state.flushes++);
  const send = (count, quiet) => Array.from({ length: count }, (_, n) => timing.onMessage(state.now, n + 1, quiet));
  const turn = async () => {
    await undefined;
    for (const flush of state.deferred.splice(0)) flush();
    return state.flushes;
  };
  return { state, send, turn };
}

test('a lone message of a quiet node leaves without waiting for a turn', async () => {
  const { state, send } = rig();
  send(1, true);
  await undefined;
  expect([state.flushes, state.deferred]).toEqual([1, []]);
});

test('a busy node gathers until a turn brings few messages', async () => {
  const { send, turn } = rig();
  send(5, true);
  expect(await turn()).toBe(0);
  send(1, false);
  expect(await turn()).toBe(1);
});

test('but for no longer than a millisecond', async () => {
  const { state, send, turn } = rig();
  send(5, false);
  state.now = 1;
  expect(await turn()).toBe(1);
});

test('a full batch for one peer leaves at once', () => {
  expect(
    rig()
      .send(40, false)
      .flatMap((now, index) => (now ? index + 1 : [])),
  ).toEqual([32]);
});
