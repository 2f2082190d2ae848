import { expect, test } from 'vitest';
import { Tree } from './tree.js';

test('a key that keeps changing stays by the server, and spreads again once it settles', () => {
  const tree = new Tree({ m: 's', a: 'm' });
  for (let round = 0; round < 10; round++) {
    tree.request('s', { type: 'DELNAME', name: '/x' });
    tree.settle().lookup('a', '/x');
  }
  expect(tree.holders()).toEqual(['s']);
  for (let round = 0; round < 6; round++) tree.lookup('a', '/x');
  expect(tree.holders()).toEqual(['s', 'm', 'a']);
});

test('each branch decides by its own reads', () => {
  const tree = new Tree({ m: 's', busy: 'm', idle: 'm' });
  for (let round = 0; round < 10; round++) {
    tree.request('s', { type: 'DELNAME', name: '/x' });
    tree.settle().lookup('idle', '/x');
    for (let read = 0; read < 5; read++) tree.lookup('busy', '/x');
  }
  expect(tree.holders()).toEqual(['s', 'm', 'busy']);
});
