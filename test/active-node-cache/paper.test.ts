import { expect, test } from 'vitest';
import { Tree } from './tree.js';

const paper = (hitsToSpread, spread) => ({ tuning: { hitsToSpread, spread }, freshness: 'eventual' });

test('a reply is kept by the Nprop nodes nearest the server', () => {
  const tree = new Tree({ c: 's', b: 'c', a: 'b' }, paper(1, 2));
  tree.lookup('a', '/x');
  expect(tree.transcript()).toEqual([
    'a → b  request',
    'b → c  request',
    'c → s  request',
    'server  LOOKUP NOTFOUND',
    's → c  reply DC=1',
    'c → b  reply DC=0',
    'b → a  reply DC=0',
  ]);
  expect(tree.holders()).toEqual(['s', 'c']);
});

test('an entry spreads Nprop nodes further only after Nacc hits', () => {
  const tree = new Tree({ c: 's', b: 'c', a: 'b' }, paper(2, 1));
  const reach = Array.from({ length: 10 }, () => {
    tree.lookup('a', '/x');
    return tree.holders().at(-1);
  });
  expect(reach.join(' ')).toBe('s s s c c c b b b a');
  expect(tree.served).toBe(1);
});

test.each([
  ['/found', { type: 'OK', resource: 'r' }],
  ['/missing', { type: 'NOTFOUND' }],
  ['/link/x', { type: 'LINK', server: 'other', name: '/x' }],
])('a node answers for %s as the server would', (name, reply) => {
  const tree = new Tree({ b: 's', a: 'b' }, paper(1, 2));
  tree.server({ type: 'ADDNAME', name: '/found', resource: 'r' });
  tree.server({ type: 'ADDLINK', name: '/link', server: 'other' });
  expect(tree.lookup('a', name)()).toEqual(reply);
  tree.transcript();
  expect(tree.lookup('a', name)()).toEqual(reply);
  expect(tree.transcript()).toEqual(['a → b  request', 'b → a  reply DC=0']);
});

test('a successful update sends INVALIDATE only where the entry spread', () => {
  const tree = new Tree({ m: 's', a: 'm', b: 'm' }, paper(1, 3));
  tree.lookup('a', '/x');
  tree.lookup('b', '/x');
  tree.transcript();
  tree.add('b', '/x');
  expect(tree.transcript()).toEqual([
    'b → m  request',
    'm → s  request',
    'server  ADDNAME OK',
    's → m  invalidate /x',
    's → m  reply',
    'm → a  invalidate /x',
    'm → b  reply',
  ]);
  expect(tree.lookup('a', '/x')()).toEqual({ type: 'OK', resource: 'new' });
});

test('an update that is refused invalidates nothing', () => {
  const tree = new Tree({ a: 's' }, paper(1, 2));
  tree.add('a', '/x');
  tree.lookup('a', '/x');
  expect(tree.add('a', '/x')()).toMatchObject({ type: 'ERROR', code: 'CONFLICT' });
  expect(tree.holders()).toEqual(['s', 'a']);
});

test('evicting the least recently used entry invalidates below it', () => {
  const tree = new Tree({ m: 's', a: 'm' }, paper(1, 3), { m: { maxEntries: 2 } });
  tree.lookup('a', '/x');
  tree.lookup('a', '/y');
  tree.lookup('m', '/x');
  tree.transcript();
  tree.lookup('m', '/z');
  expect(tree.transcript().filter((line) => line.includes('invalidate'))).toEqual(['m → a  invalidate /y']);
});

test('with spread 0 nothing is kept, and no lease is taken', () => {
  const tree = new Tree({ m: 's', a: 'm' }, paper(1, 0));
  tree.lookup('a', '/x');
  tree.lookup('a', '/x');
  expect([tree.served, tree.holders()]).toEqual([2, []]);
  expect(tree.bench.transcript({ filter: ({ message }) => message.type.startsWith('lease') })).toEqual([]);
});
