import { CoveyError, createActiveNode, createNameClient, memoryNetwork } from 'covey-cache';
import { Simulation } from 'covey-cache/testing';
import { expect, test } from 'vitest';

/** A request is a key to read, or `{ set: key }`. */
const protocol = {
  reads: (request) => (typeof request === 'string' ? request : undefined),
  changes: (request) => (request.set ? [request.set] : []),
  lifetimeMs: () => Infinity,
};

function world() {
  const simulation = new Simulation();
  const start = (id, options = {}) => {
    const host = simulation.start(id);
    return host.adopt(createActiveNode({ ...host.options, protocol, leaseMs: 1000, ...options }));
  };
  const chain = (serve, options = {}) => [
    start('s', { serve, ...options }),
    start('m', options),
    start('a', { nextHop: () => 'm', ...options }),
  ];
  const failure = (promise) => simulation.until(promise.then(() => 'no error').catch((error) => error));
  return { simulation, start, chain, failure };
}

test.each([
  [{ protocol: undefined }, /protocol must be an object with the methods/],
  [{ protocol: { ...protocol, adapt: 1 } }, /protocol.adapt must be a function/],
  [{ tuning: 'fast' }, /tuning must be "adaptive" or/],
  [{ tuning: { hitsToSpread: 1, spread: -1 } }, /tuning.spread must be/],
  [{ freshness: 'loose' }, /freshness must be one of/],
  [{ maxEntries: 0 }, /maxEntries must be/],
  [{ serve: 'x' }, /serve must be a function/],
  [{ nexthop: () => 'a' }, /has no option "nexthop"/],
])('the options %j are refused', (options, message) => {
  expect(() => createActiveNode({ transport: memoryNetwork().transport('a'), protocol, ...options })).toThrow(message);
});

test.each([
  [
    'createActiveNode',
    (_node, typo) => createActiveNode({ transport: memoryNetwork().transport('a'), protocol, ...typo }),
  ],
  ['createNameClient', (node, typo) => createNameClient({ root: 's', send: node.request, ...typo })],
  ['request', (node, typo) => node.request('s', 'k', typo)],
  ['invalidate', (node, typo) => node.invalidate('k', typo)],
])('%s refuses a misspelt option by name', async (name, use) => {
  const node = world().start('s', { serve: () => 'reply' });
  await expect(async () => use(node, { sigal: 1 })).rejects.toThrow(`${name} has no option "sigal"`);
});

test.each([
  ['throws', () => Promise.reject(new Error('disk on fire')), /UNAVAILABLE: the server "s" failed: disk on fire/],
  ['refuses', () => Promise.reject(new CoveyError('FORBIDDEN', 'no.')), /^FORBIDDEN: the server "s" failed: no\.$/],
  ['is silent', () => new Promise(() => {}), /TIMEOUT: no answer came from the server "s"/],
  ['gives a function', () => () => 1, /INVALID_ARGUMENT: the server "s" gave a reply that cannot be used/],
  ['gives too much', () => new Uint8Array(17 << 20), /TOO_LARGE/],
])('a server that %s gives an error, which is not cached', async (_name, misbehave, message) => {
  const { simulation, chain, failure } = world();
  let serve = misbehave;
  const [, , a] = chain(() => serve());
  expect((await failure(a.request('s', 'k'))).message).toMatch(message);
  serve = () => 'well';
  expect(await simulation.until(a.request('s', 'k'))).toBe('well');
});

test('a protocol that misbehaves fails the call and nothing else', async () => {
  const { simulation, chain, failure } = world();
  const lifetimeMs = (_reply, key) => (key === 'bad' ? Number.NaN : 1000);
  const [, , a] = chain((key) => key, { protocol: { ...protocol, lifetimeMs } });
  expect((await failure(a.request('s', 'bad'))).message).toMatch(/protocol.lifetimeMs must be a number/);
  expect((await failure(a.request('s', 'k'.repeat(5000)))).code).toBe('TOO_LARGE');
  expect(await failure(a.request('s', null))).toBeInstanceOf(TypeError);
  expect(await simulation.until(a.request('s', 'good'))).toBe('good');
});

test('a routing loop is an error at once, even for requests that enter it together', async () => {
  const { simulation, start, failure } = world();
  const ring = ['a', 'b', 'c'].map((id, i, ids) => start(id, { nextHop: () => ids[(i + 1) % 3] }));
  const errors = await simulation.until(Promise.allSettled(ring.map((node) => node.request('s', 'k'))));
  for (const { reason } of errors) expect(reason.message).toMatch(/UNAVAILABLE.*routing loop/);
  expect(simulation.now).toBeLessThan(200);
  expect((await failure(start('d', { nextHop: () => 'd' }).request('s', 'k'))).message).toMatch(/routing loop/);
});

test('a way that leads nowhere is an error that says why', async () => {
  const { start, failure } = world();
  const [a, lost] = [start('a'), start('lost', { nextHop: () => undefined })];
  expect((await failure(a.request('lost', 'k'))).message).toMatch(/"lost" has no server/);
  expect((await failure(lost.request('s', 'k'))).message).toMatch(/nextHop at "lost" failed/);
  expect((await failure(a.request('absent', 'k'))).message).toMatch(/the server "absent"/);
  expect((await failure(a.request('', 'k'))).code).toBe('INVALID_ARGUMENT');
  expect((await failure(a.invalidate('k'))).message).toMatch(/Call invalidate at the node of the server/);
});

test('a flood of distinct keys stays within the limits, statistics included', async () => {
  const { simulation, chain } = world();
  const nodes = chain((key) => (key.startsWith('big') ? 'x'.repeat(30_000) : key), { maxEntries: 50, maxBytes: 1e5 });
  for (const prefix of ['small', 'big']) {
    await simulation.until(Promise.all(Array.from({ length: 300 }, (_, i) => nodes[2].request('s', prefix + i))));
    await simulation.run(100);
    for (const { entries, bytes, trackedKeys } of nodes.map((node) => node.stats())) {
      expect(entries).toBeGreaterThan(0);
      expect(entries).toBeLessThanOrEqual(50);
      expect(bytes).toBeLessThanOrEqual(1e5);
      expect(trackedKeys).toBeLessThanOrEqual(50);
    }
  }
});

test('neither a caller nor the server can alter a cached reply', async () => {
  const { simulation, chain } = world();
  const original = Uint8Array.of(1);
  const [, , a] = chain(() => original);
  (await simulation.until(a.request('s', 'k')))[0] = 2;
  original[0] = 3;
  expect(await simulation.until(a.request('s', 'k'))).toEqual(Uint8Array.of(1));
});

test('one caller may abort without harm to another who waits for the same reply', async () => {
  const { simulation, chain, failure } = world();
  const [, , a] = chain((key) => key);
  const controller = new AbortController();
  const [first, second] = [a.request('s', 'k', { signal: controller.signal }), a.request('s', 'k')];
  controller.abort('enough');
  expect([await failure(first), await simulation.until(second)]).toEqual(['enough', 'k']);
  await a.close();
  expect((await failure(a.request('s', 'k'))).code).toBe('CLOSED');
});

test('a read outlives the restart of a relay, and an update is not repeated', async () => {
  const { simulation, start, chain, failure } = world();
  const seen = [];
  const [, , a] = chain((request) => seen.push(request) && simulation.sleep(100).then(() => 'answer'));
  await simulation.run(1000);
  const [read, update] = [a.request('s', 'k'), a.request('s', { set: 'other' })];
  simulation.schedule(50, () => start('m'));
  expect((await failure(update)).message).toMatch(/UNAVAILABLE.*may or may not take effect/);
  expect(await simulation.until(read)).toBe('answer');
  expect(seen).toEqual(['k', { set: 'other' }]);
});

test("a copy that a restarted server's node has forgotten is gone before an update returns", async () => {
  const { simulation, start, chain, failure } = world();
  const [, , a] = chain(() => 'old');
  await simulation.until(a.request('s', 'k'));
  simulation.cut('s', 'm');
  await simulation.until(start('s', { serve: () => 'new' }).request('s', { set: 'k' }));
  expect(await failure(a.request('s', 'k'))).toBeInstanceOf(CoveyError);
});

test('two nodes cache for each other, each upstream for its own server', async () => {
  const { simulation, start } = world();
  const served = [];
  const [a, b] = ['a', 'b'].map((id) => start(id, { serve: () => served.push(id) && id }));
  for (let round = 0; round < 5; round++) {
    expect(await simulation.until(Promise.all([a.request('b', 'k'), b.request('a', 'k')]))).toEqual(['b', 'a']);
    await simulation.run(2000);
  }
  expect([served.length, a.stats().hits, b.stats().hits]).toEqual([2, 4, 4]);
});

test("a server's refusal is not given to a reader who asked after an update", async () => {
  const { simulation, chain, failure } = world();
  let value: string | undefined;
  const [, , a] = chain(async (request) => {
    if (request.set) value = 'new';
    const seen = value;
    if (seen) return seen;
    await simulation.sleep(500);
    throw new CoveyError('NOT_FOUND', 'no such key.');
  });
  await simulation.run(1000);
  const early = a.request('s', 'k').catch((error) => error.code);
  await simulation.run(50);
  await simulation.until(a.request('s', { set: 'k' }));
  expect(await failure(a.request('s', 'k'))).toBe('no error');
  expect(await simulation.until(early)).toBe('NOT_FOUND');
});

test('a reader does not time out with an earlier one whose request it shares', async () => {
  const { simulation, start } = world();
  let silent = true;
  const s = start('s', { serve: () => (silent ? new Promise(() => {}) : 'well') });
  const reads = [];
  for (const pauseMs of [1000, 1900, 200]) {
    reads.push(s.request('s', 'k').catch((error) => error.code));
    await simulation.run(pauseMs);
  }
  silent = false;
  expect(await simulation.until(Promise.all(reads))).toEqual(['TIMEOUT', 'TIMEOUT', 'well']);
});

test('an error with a code that Covey does not know arrives as UNAVAILABLE, and ends no session', async () => {
  const { chain, failure } = world();
  const [, , a] = chain(() => Promise.reject(new CoveyError('TEAPOT', 'short and stout.')));
  const { message } = await failure(a.request('s', 'k'));
  expect(message).toBe('UNAVAILABLE: the server "s" failed: TEAPOT: short and stout.');
});

test("with the defaults, an update outlasts both the start of its server's node and a holder that is cut off", async () => {
  const { simulation, start, chain } = world();
  const [, , a] = chain(() => 'done', { leaseMs: undefined });
  const b = start('b', { leaseMs: undefined });
  await simulation.until(a.request('s', 'k'));
  simulation.cut('m', 'a');
  expect(await simulation.until(b.request('s', { set: 'k' }))).toBe('done');
  expect(simulation.now).toBeGreaterThanOrEqual(5000);
  expect(simulation.now).toBeLessThan(5500);
});

test("an update that would time out before its server's node is a lease old is refused at once, with the reason", async () => {
  const { simulation, chain, failure } = world();
  const served = [];
  const [, , a] = chain((request) => served.push(request), { timeoutMs: 400 });
  const { message } = await failure(a.request('s', { set: 'k' }));
  expect(message).toMatch(/^UNAVAILABLE: .*Nothing was changed.*timeoutMs above leaseMs/);
  await simulation.run(700);
  expect(served).toEqual([]);
  expect(await simulation.until(a.request('s', { set: 'k' }))).toBe(1);
});
