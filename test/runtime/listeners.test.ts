import { afterEach, expect, test, vi } from 'vitest';
import { Simulation } from '../../src/testing/simulation.js';
import { NoteNode } from '../link/note-node.js';

afterEach(() => vi.restoreAllMocks());

test.each([
  ['peer', 'error'],
  ['error', 'peer'],
])('a failing listener to both %s and %s hears of its failure once', (...events) => {
  const written = vi.spyOn(console, 'error').mockImplementation(() => {});
  const node = new NoteNode(new Simulation({ seed: 1 }).start('a').options);
  const failure = new Error('the log is closed');
  const heard = [];
  const log = (event) => {
    // Gives up in the end, so that a loop fails this test and does not hang it.
    if (heard.push(event) < 10) throw failure;
  };
  for (const event of events) node.on(event, log);

  node.emit('peer', 'up');
  expect(heard).toEqual(['up', failure]);
  expect(written.mock.calls).toEqual([[failure]]);

  for (const event of events) node.off(event, log);
  expect(node.eventNames()).toEqual([]);
});
