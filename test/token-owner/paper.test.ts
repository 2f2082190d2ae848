import { describe, expect, test } from 'vitest';
import { scenario } from './workbench-fleet.js';

const NODES = ['owner', 'a', 'b'];
const paper = (options = {}, byNode = {}) =>
  scenario(NODES, (id) => ({ policy: 'priority-lru', ...options, ...byNode[id] }));

describe('tokens (section 3.2)', () => {
  test('a key that nobody has is loaded by the node that asked', () => {
    const fleet = scenario(NODES).read('a', 'k');
    expect(fleet.transcript()).toEqual(['a → owner  read k', 'owner → a  load-granted k']);
    expect(fleet.loads().map(({ node }) => node)).toEqual(['a']);
  });

  test('an owner without a copy gets the value from a holder, which keeps its token', () => {
    const fleet = scenario(NODES).read('a', 'k').forget().read('b', 'k');
    expect(fleet.transcript()).toEqual([
      'b → owner  read k',
      'owner → a  fetch k',
      'a → owner  fetched k',
      'owner → b  read-granted k',
    ]);
    expect([fleet.hit('a', 'k'), fleet.hit('b', 'k'), fleet.loads()]).toEqual([1, 1, []]);
  });

  test('the owner keeps a copy of what is read, and answers from it', () => {
    const fleet = paper().read('a', 'k').forget().read('b', 'k');
    expect(fleet.transcript()).toEqual(['b → owner  read k', 'owner → b  read-granted k']);
    expect(fleet.hit('owner', 'k')).toBe(1);
  });

  test('a write waits until every reader has given up its token', () => {
    const fleet = scenario([...NODES, 'c'])
      .read('a', 'k')
      .read('b', 'k')
      .forget();
    const call = fleet.call('c', { type: 'put', key: 'k', item: { value: 2 } });
    fleet.settle({ except: ['b'] });
    expect([fleet.outcome(call), fleet.hit('c', 'k')]).toEqual([undefined, undefined]);
    expect(fleet.settle().transcript()).toEqual([
      'c → owner  write-request k',
      'owner → a  revoke k',
      'a → owner  released k',
      'owner → b  revoke k',
      'b → owner  released k',
      'owner → c  write-granted k',
    ]);
    expect(['a', 'b', 'c'].map((node) => fleet.hit(node, 'k'))).toEqual([undefined, undefined, 2]);
  });

  test('writes queue at the owner', () => {
    const fleet = scenario(NODES).write('a', 'k', 1).write('b', 'k', 2).settle();
    expect(fleet.transcript()).toEqual([
      'a → owner  write-request k',
      'b → owner  write-request k',
      'owner → a  write-granted k',
      'owner → a  revoke k',
      'a → owner  released k',
      'owner → b  write-granted k',
    ]);
    expect([fleet.hit('a', 'k'), fleet.hit('b', 'k')]).toEqual([undefined, 2]);
  });

  test('a token is kept after use, so repeated reads and writes send nothing', () => {
    const fleet = scenario(NODES).read('a', 'k').write('b', 'l', 1).settle().forget();
    fleet.read('a', 'k').write('b', 'l', 2).write('b', 'l', 3).settle();
    expect([fleet.transcript(), fleet.hit('b', 'l')]).toEqual([[], 3]);
  });

  test('a reader turns the write token into a read token, so the next write must ask again', () => {
    const fleet = scenario(NODES).write('a', 'k', 1).settle().read('b', 'k').forget();
    expect(fleet.write('a', 'k', 2).settle().transcript()).toContain('owner → b  revoke k');
  });

  test('a node that has the value gets only the token', () => {
    const copyInGrant = (reader) => {
      const fleet = scenario(NODES).read(reader, 'k', 7).forget();
      const call = fleet.call('a', { type: 'borrow', key: 'k', purpose: 'update' });
      while (!fleet.bench.inFlight.some(({ message }) => message.type === 'write-granted')) fleet.bench.deliver();
      const { copy } = fleet.bench.inFlight.at(-1).message;
      expect(fleet.settle().outcome(call).value.current.value).toBe(7);
      return copy !== undefined;
    };
    expect([copyInGrant('a'), copyInGrant('b')]).toEqual([false, true]);
  });

  test('a lock makes the next one wait, and its fence is lower (section 3.1)', () => {
    const fleet = scenario(NODES);
    const [first, second] = ['a', 'b'].map((node) => fleet.call(node, { type: 'borrow', key: 'k', purpose: 'lock' }));
    expect(fleet.wait(20_000).outcome(second)).toBeUndefined();
    expect(fleet.transcript().slice(-3)).toEqual(['owner → a  revoke k', 'a → owner  busy k', 'owner → b  delayed k']);
    fleet.bench.step('a', { type: 'give-back', token: first }).settle();
    expect(fleet.outcome(second).value.fence).toBeGreaterThan(fleet.outcome(first).value.fence);
  });
});

describe('the master token (section 4.1)', () => {
  test('a non-master is simply dropped', () => {
    const fleet = paper({}, { b: { maxEntries: 1 } })
      .read('a', 'k')
      .read('a', 'l')
      .read('b', 'k')
      .forget();
    expect(fleet.read('b', 'l').transcript()).toEqual([
      'b → owner  read l',
      'owner → b  read-granted l',
      'b → owner  dropped',
    ]);
  });

  test('an evicted master goes back through the owner, and on to a node with room', () => {
    const fleet = paper({ maxEntries: 1 }, { b: { maxEntries: 9 } })
      .read('a', 'k', 7)
      .forget();
    expect(fleet.write('a', 'l', 8).settle().transcript().slice(2)).toEqual(['a → owner  master-returned k']);
    // The owner's own copy became the master. When that is evicted in turn, it moves on.
    fleet.forget().write('owner', 'm', 9).settle();
    expect(fleet.transcript()).toEqual(['owner → b  forward k', 'b → owner  forwarded k']);
    expect(fleet.hit('b', 'k')).toBe(7);
  });

  test('where another node has a copy, only the master token moves', () => {
    // The owner has no room for a copy of its own, so the one on b is the only other.
    const fleet = paper({ maxEntries: 1 }, { owner: { maxBytes: 1 }, b: { maxEntries: 9 } });
    fleet.read('a', 'k').read('b', 'k').wait(1000).forget().write('a', 'l', 2).settle();
    expect(fleet.transcript().slice(2)).toEqual(['a → owner  master-returned k', 'owner → b  promote k']);
  });
});

describe('priority LRU (sections 4.2 and 4.3)', () => {
  /** `a` has a master that is 1,000 ms idle and a non-master that is `idleMs` idle, and needs room. */
  const evicted = (idleMs, options) => {
    const fleet = paper(options, { a: { maxEntries: 2 } });
    fleet
      .write('b', 'l', 1)
      .write('a', 'k', 1)
      .settle()
      .wait(1000 - idleMs);
    fleet.read('a', 'l').wait(idleMs).write('a', 'm', 1).settle();
    return ['k', 'l'].filter((key) => fleet.hit('a', key) === undefined);
  };

  test('the idleness of a non-master counts W times', () => {
    expect([evicted(40), evicted(60)]).toEqual([['k'], ['l']]);
    expect([evicted(190, { priorityWeight: 5 }), evicted(210, { priorityWeight: 5 })]).toEqual([['k'], ['l']]);
  });

  test('under global LRU it counts once', () => {
    expect(evicted(900, { policy: 'global-lru' })).toEqual(['k']);
  });

  /** Each node has room for one entry, and writes one in the given order, 100 ms apart. Then `a` writes another. */
  const displace = (order, options) => {
    const fleet = paper({ maxEntries: 1, ...options });
    const own = { a: 'k', b: 'l', owner: 'm' };
    for (const node of order) fleet.write(node, own[node], 1).settle().wait(100);
    // Long enough for a renewal to carry everyone's ages.
    return fleet.wait(2000).forget().write('a', 'n', 1).settle();
  };

  test('formula (1): a master that is idler than anything else in the fleet is let go', () => {
    expect(displace(['a', 'b', 'owner']).transcript().slice(2)).toEqual(['a → owner  dropped']);
  });

  test('formula (2): otherwise it displaces the idlest entry in the fleet', () => {
    const fleet = displace(['b', 'owner', 'a']);
    expect(fleet.transcript().slice(2)).toEqual([
      'a → owner  master-returned k',
      'owner → b  forward k',
      'b → owner  forwarded k',
      'b → owner  dropped',
    ]);
    expect([fleet.hit('b', 'k'), fleet.hit('b', 'l'), fleet.hit('owner', 'm')]).toEqual([1, undefined, 1]);
  });

  test('a forwarded entry keeps its age', () => {
    const fleet = paper({ maxEntries: 1 }, { b: { maxEntries: 2 } });
    fleet.write('a', 'k', 1).settle().wait(100).write('b', 'l', 1).write('owner', 'o', 1).settle().wait(2000);
    fleet.write('a', 'm', 1).settle().wait(100).write('b', 'n', 1).settle();
    expect(fleet.transcript()).toContain('owner → b  forward k');
    expect([fleet.hit('b', 'k'), fleet.hit('b', 'l')]).toEqual([undefined, 1]);
  });

  test('ages ride on messages, and reach an idle node with each renewal', () => {
    const fleet = paper({ maxEntries: 1 }).write('a', 'k', 1).settle().wait(300);
    fleet.call('a', { type: 'read', key: 'l' });
    expect(fleet.bench.inFlight[0].message.status).toMatchObject({ room: 0, idleMs: 300, weight: 1 });
    fleet.settle().forget().wait(2000);
    expect(fleet.bench.transcript({ filter: ({ message }) => message.status })).toContain('a → b  status');
  });

  test('eviction starts at the high watermark and stops at the low one', () => {
    const { machines, bench } = scenario(['owner'], () => ({ policy: 'priority-lru', maxEntries: 2048 }));
    const sizes = [];
    for (let n = 0; n < 2054; n++) {
      bench.step('owner', { type: 'put', call: n, key: `key ${n}`, item: { value: n } });
      sizes.push(machines.owner.stats(0).entries);
    }
    expect(sizes.slice(-7)).toEqual([2048, 2044, 2045, 2046, 2047, 2048, 2044]);
  });

  test('local LRU forwards nothing', () => {
    expect(displace(['b', 'owner', 'a'], { policy: 'local-lru' }).transcript().slice(2)).toEqual([
      'a → owner  dropped',
    ]);
  });

  test('N-chance forwards a master once, whatever its age', () => {
    const fleet = displace(['a', 'b', 'owner'], { policy: 'n-chance' });
    const returned = fleet.transcript().filter((line) => line.includes('master-returned k'));
    expect(returned).toEqual(['a → owner  master-returned k']);
    expect(fleet.machines.owner.stats(fleet.bench.now).forwards).toBeGreaterThan(0);
    fleet.forget().write('b', 'o', 1).write('owner', 'p', 1).write('a', 'q', 1).settle();
    expect(fleet.transcript().filter((line) => line.endsWith(' k'))).toEqual([]);
  });
});
