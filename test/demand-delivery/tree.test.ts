import { expect, test } from 'vitest';
import { seededRandom } from '../../src/core/hash.js';
import { nameOf, parentOf } from '../../src/core/paths.js';
import { Tree } from '../../src/demand-delivery/machine/tree/tree.js';
import { applyChanges, bytesOf } from '../../src/demand-delivery/machine/tree/updates.js';

const file = (path, version = 'v') => ({ path, kind: 'file', size: 1, modifiedAt: 0.5, version });

test.each([1, 2, 3])('a tree behaves as a map while it grows and shrinks (seed %i)', (seed) => {
  const random = seededRandom(seed);
  const pick = (items) => items[Math.floor(random() * items.length)];
  const folders = ['', '/a', '/a b', '/a/b', '/a!', '/😀', '/😁'];
  const model = new Map();
  let tree = new Tree();
  for (let step = 0; step < 3000; step++) {
    const path = `${pick(folders)}/${pick(['😀', '😁', 'n'])}${Math.floor(random() * 20)}`;
    if (random() < (step < 1500 ? 0.9 : 0.05)) {
      tree.set(file(path, `v${step}`));
      model.set(path, file(path, `v${step}`));
    } else {
      tree.delete(path);
      model.delete(path);
    }
    if (step % 100 !== 0) continue;
    if (random() < 0.3) tree = new Tree(tree.snapshot());
    const folder = pick(folders) || '/';
    const children = [...model.values()].filter((entry) => parentOf(entry.path) === folder);
    expect(tree.children(folder)).toEqual(children.sort((a, b) => (nameOf(a.path) < nameOf(b.path) ? -1 : 1)));
    expect(tree.size).toBe(model.size);
    expect([...model.keys()].map((known) => tree.get(known))).toEqual([...model.values()]);
  }
});

test('an update rewrites only the page that it touches, and leaves a snapshot alone', () => {
  const tree = new Tree();
  for (let i = 0; i < 5000; i++) tree.set(file(`/pool/package-${i}.deb`));
  const before = tree.snapshot();
  const changes = new Tree();
  changes.set(file('/pool/package-2500.deb', 'new'));
  applyChanges(tree, changes.snapshot());
  expect(tree.snapshot().filter((page) => !before.includes(page))).toHaveLength(1);
  expect(new Tree(before).get('/pool/package-2500.deb').version).toBe('v');
  expect(bytesOf(before) / tree.size).toBeLessThan(40);
});
