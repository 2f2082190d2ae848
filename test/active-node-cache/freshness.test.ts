import { nameProtocol } from 'covey-cache';
import { describe, expect, test } from 'vitest';
import { LEASE_MS, TIMEOUT_MS, Tree } from './tree.js';

const NEW = { type: 'OK', resource: 'new' };
const OLD = { type: 'NOTFOUND' };
const ADD = { type: 'ADDNAME', name: '/x', resource: 'new' };

/** s ← m ← a and s ← b, with /x held by s, m and a. */
function warm(options?, optionsByNode?) {
  const tree = new Tree({ m: 's', a: 'm', b: 's' }, options, optionsByNode);
  tree.lookup('a', '/x');
  tree.transcript();
  return tree;
}

describe('strict', () => {
  test('the whole tree gives up its copies before the server sees the update', () => {
    const tree = warm();
    tree.add('b', '/x');
    expect(tree.transcript()).toEqual([
      'b → s  request',
      's → m  invalidate /x',
      'm → a  invalidate /x',
      'a → m  invalidated',
      'm → s  invalidated',
      'server  ADDNAME OK',
      's → b  reply',
    ]);
  });

  test("the server's node decides, whatever the relays are set to", () => {
    const tree = warm({ freshness: 'eventual' }, { s: { freshness: 'strict' } });
    expect(tree.add('b', '/x', { except: ['a'] })()).toBeUndefined();
  });

  test('nothing is kept until serve settles, even long after the caller gave up', () => {
    const tree = warm();
    const added = tree.add('b', '/x', { serve: false });
    const update = tree.jobs.shift();
    tree.wait(3 * TIMEOUT_MS);
    expect(added()).toMatchObject({ code: 'TIMEOUT', message: expect.stringContaining('may or may not') });
    expect([tree.lookup('a', '/x')(), tree.holders()]).toEqual([OLD, []]);
    tree.answer(update);
    expect([tree.lookup('a', '/x')(), tree.holders()]).toEqual([NEW, ['s', 'm', 'a']]);
  });

  test('a holder that is cut off holds up its keys for a lease, and no others', () => {
    const tree = warm();
    const cut = { except: ['a'] };
    const added = tree.add('b', '/x', cut);
    expect(tree.add('b', '/other', cut)()).toEqual({ type: 'OK' });
    tree.wait(0.9 * LEASE_MS, cut);
    expect([added(), tree.lookup('a', '/x', cut)()]).toEqual([undefined, OLD]);
    tree.wait(0.1 * LEASE_MS, cut);
    expect([added(), tree.lookup('a', '/x', cut)()]).toEqual([{ type: 'OK' }, undefined]);
  });

  test("a relay's lease bounds those that it grants", () => {
    const tree = warm();
    const cut = { except: ['s'] };
    tree.wait(LEASE_MS, cut);
    expect(tree.lookup('a', '/x', cut)()).toBeUndefined();
  });

  test('an update waits for an eviction that is still on its way down', () => {
    const tree = warm({}, { m: { maxEntries: 1 } });
    tree.lookup('m', '/y', { except: ['a'] });
    const added = tree.add('b', '/x', { except: ['a'] });
    expect(added()).toBeUndefined();
    tree.settle();
    expect(added()).toEqual({ type: 'OK' });
  });

  test('a relay that has seen a reset cannot speak for the nodes below it', () => {
    const tree = warm();
    const cut = { except: ['a'] };
    tree.bench.reset('s', 'm');
    const added = tree.add('m', '/x', cut);
    expect([added(), tree.lookup('a', '/x', cut)()]).toEqual([undefined, OLD]);
    tree.wait(LEASE_MS, cut);
    expect(added()).toEqual({ type: 'OK' });
  });

  test("a server's node that has just started waits a lease before an update, but not before a read", () => {
    const tree = new Tree({ a: 's' }, { startedAt: 0 });
    expect(tree.lookup('a', '/x')()).toEqual(OLD);
    const added = tree.add('a', '/x');
    tree.wait(LEASE_MS - 1);
    expect(added()).toBeUndefined();
    tree.wait(1);
    expect(added()).toEqual({ type: 'OK' });
  });

  test('an update that times out before the tree is clear never reaches the server', () => {
    const tree = warm({ timeoutMs: LEASE_MS / 2 });
    const added = tree.add('b', '/x', { except: ['a'] });
    tree.wait(2 * LEASE_MS, { except: ['a'] });
    expect([added().code, tree.lookup('b', '/x')()]).toEqual(['TIMEOUT', OLD]);
  });

  test('a leaf that closes is not waited for, but a relay with copies below it is', () => {
    for (const [closing, expected] of [
      ['a', { type: 'OK' }],
      ['m', undefined],
    ]) {
      const tree = warm();
      tree.bench.step(closing, { type: 'close' }).deliver({ from: closing, to: tree.parents[closing] });
      expect(tree.add('b', '/x', { except: [closing] })()).toEqual(expected);
    }
  });

  test('after a change of route, nothing spreads under a lease that the new upstream does not cover', () => {
    const tree = new Tree({ p: 's', q: 's', m: 'p', a: 'm' });
    tree.lookup('q', '/x');
    tree.bench.advance(LEASE_MS / 4);
    tree.lookup('a', '/y');
    tree.parents.m = 'q';
    tree.transcript();
    tree.lookup('a', '/x');
    expect(tree.transcript()).toEqual(expect.arrayContaining(['m → a  invalidate /y', 'm → a  reply DC=0']));
    tree.wait(LEASE_MS);
    tree.lookup('a', '/x');
    expect(tree.holders()).toContain('a');
  });
});

describe.each(['strict', 'eventual'])('%s', (freshness) => {
  test('a reply that crossed an update is passed on, not kept, and not given to a later reader', () => {
    const tree = new Tree({ m: 's', a: 'm', b: 'm' }, { freshness });
    const early = tree.lookup('a', '/x', { serve: false });
    const slow = tree.jobs.shift();
    expect(tree.add('b', '/x')()).toEqual({ type: 'OK' });
    const late = tree.lookup('b', '/x');
    tree.answer(slow, OLD);
    expect(tree.settle({ serve: false }).holders()).toEqual([]);
    tree.settle();
    expect([early(), late()]).toEqual([OLD, NEW]);
  });

  test('a reply that crossed an update of another key is kept', () => {
    const tree = new Tree({ a: 's' }, { freshness });
    tree.lookup('a', '/x/y', { serve: false });
    const slow = tree.jobs.shift();
    tree.add('a', '/x');
    tree.answer(slow);
    expect(tree.settle().holders()).toEqual(['s', 'a']);
  });

  test('after a failure of unknown outcome, the keys stay uncached for doubtMs', () => {
    const tree = warm({ freshness, doubtMs: 500 });
    const added = tree.add('b', '/x', { serve: false });
    tree.bench.step('s', { type: 'serve-failed', job: tree.jobs.shift().job, error: new Error('hung up') });
    tree.wait(499);
    expect(added()).toMatchObject({ code: 'UNAVAILABLE', message: expect.stringContaining('hung up') });
    expect([tree.lookup('a', '/x')(), tree.holders()]).toEqual([OLD, []]);
    tree.server(ADD);
    tree.wait(1);
    expect([tree.lookup('a', '/x')(), tree.holders()]).toEqual([NEW, ['s', 'm', 'a']]);
  });

  test('an update that the server applies and never answers leaves nothing stale', () => {
    const tree = warm({ freshness });
    tree.add('b', '/x', { serve: false });
    tree.server(tree.jobs.shift().request);
    tree.wait(TIMEOUT_MS);
    expect(tree.lookup('a', '/x')()).toEqual(NEW);
  });

  test('a link invalidates the names below it, and no others', () => {
    const tree = new Tree({ a: 's' }, { freshness });
    for (const name of ['/d/x', '/d/e/y', '/dx', '/z']) tree.lookup('a', name);
    tree.request('s', { type: 'ADDLINK', name: '/d', server: 'other' });
    const [line, ...more] = tree
      .settle()
      .transcript()
      .filter((said) => said.includes('invalidate /'));
    expect([line.match(/\/\S+/g).sort(), more]).toEqual([['/d/e/y', '/d/x'], []]);
    expect(tree.lookup('a', '/d/x')()).toEqual({ type: 'LINK', server: 'other', name: '/x' });
  });

  test('an INVALIDATE that is lost with its session does no harm', () => {
    const tree = warm({ freshness });
    tree.add('b', '/x', { except: ['m'] });
    tree.bench.reset('s', 'm');
    tree.wait(LEASE_MS);
    expect(tree.lookup('a', '/x')()).toEqual(NEW);
  });

  test("invalidate at the server's node reaches every copy, and a read in progress", () => {
    const tree = warm({ freshness });
    tree.lookup('a', '/y', { serve: false });
    const slow = tree.jobs.shift();
    const done = tree.start('s', { type: 'invalidate', scope: { subtree: '/' } });
    expect(done()).toBe(freshness === 'strict' ? undefined : 'done');
    tree.answer(slow);
    expect([tree.settle().holders(), done()]).toEqual([[], 'done']);
  });
});

test('a lifetime counts from the server, not from when a node got its copy', () => {
  const protocol = {
    ...nameProtocol,
    lifetimeMs: () => 2000,
    adapt: (reply, _request, ageMs) => ({ ...reply, ageMs }),
  };
  const tree = warm({ protocol });
  tree.wait(1500);
  expect(tree.lookup('b', '/x')().ageMs).toBe(1500);
  tree.wait(499);
  expect([tree.lookup('b', '/x')().ageMs, tree.served]).toEqual([1999, 1]);
  tree.wait(1);
  expect([tree.lookup('b', '/x')().ageMs, tree.served]).toEqual([0, 2]);
});

test('when many miss at once, one request goes upstream', () => {
  const tree = new Tree({ m: 's', a: 'm', b: 'm' });
  tree.lookup('a', '/takes-a-lease');
  tree.transcript();
  const results = ['a', 'b', 'm', 'a', 'b'].map((node) => tree.request(node, { type: 'LOOKUP', name: '/x' }));
  tree.settle();
  expect(results.map((result) => result())).toEqual(Array(5).fill(OLD));
  expect([tree.served, tree.transcript().filter((line) => line === 'm → s  request').length]).toEqual([2, 1]);
});

test('a reply with no lifetime goes to its own caller alone', () => {
  const tree = new Tree({ m: 's', a: 'm' }, { protocol: { ...nameProtocol, lifetimeMs: () => 0 } });
  tree.server = ({ user }) => ({ type: 'OK', resource: user });
  const results = ['ann', 'bob', 'cy'].map((user) => tree.request('a', { type: 'LOOKUP', name: '/me', user }));
  tree.settle();
  expect(results.map((result) => result().resource)).toEqual(['ann', 'bob', 'cy']);
});

test('a node whose protocol names keys differently cannot put a reply under the wrong key', () => {
  const tree = new Tree({ m: 's', a: 'm' }, {}, { a: { protocol: { ...nameProtocol, reads: () => '/y' } } });
  tree.add('a', '/x');
  expect([tree.lookup('a', '/x')(), tree.lookup('m', '/y')()]).toEqual([NEW, OLD]);
});

test('a node that holds nothing gives up its lease and falls silent', () => {
  const tree = warm();
  tree.add('a', '/x');
  tree.wait(7 * LEASE_MS);
  expect(Object.values(tree.machines).map(({ deadline }) => deadline)).toEqual(Array(4).fill(undefined));
  tree.lookup('a', '/x');
  expect(tree.lookup('a', '/x', { except: ['m'] })()).toEqual(NEW);
});
