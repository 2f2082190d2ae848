import { expect, test } from 'vitest';
import { MAX_BACKLOG_BYTES } from '../../src/link/limits.js';
import { injectFaults } from '../../src/testing/faults.js';
import { Simulation } from '../../src/testing/simulation.js';
import { start } from './note-node.js';

const upTo = (count) => Array.from({ length: count }, (_, n) => n);

test('messages arrive once and in order through loss, repeats and reordering', async () => {
  for (let seed = 0; seed < 30; seed++) {
    const network = { loss: 0.2, repeat: 0.2, repeatWithinMs: 500, jitterMs: 20 };
    const simulation = new Simulation({ seed, network, maxFrameBytes: 512 });
    const [a, b] = [start(simulation, 'a'), start(simulation, 'b')];
    for (const n of upTo(100)) {
      a.note('b', n, n % 10 === 0 ? 3000 : 0);
      b.note('a', n);
      await simulation.run(3);
    }
    await simulation.run(5000);
    expect(b.log, `seed ${seed}`).toEqual(upTo(100));
    expect(a.log, `seed ${seed}`).toEqual(upTo(100));
  }
});

test('under every fault, a gap is always announced by a reset, and the link recovers', async () => {
  for (let seed = 0; seed < 150; seed++) {
    const simulation = new Simulation({ seed, clockDrift: 0.01 });
    const nodes = {};
    const all = [];
    const restart = (id) => {
      nodes[id] = start(simulation, id);
      all.push(nodes[id]);
    };
    for (const id of ['a', 'b']) restart(id);
    const faults = injectFaults(simulation, { nodes: ['a', 'b'], durationMs: 10_000, leaseMs: 1000, restart });
    let n = 0;
    for (; simulation.now < 15_000; n++) {
      nodes.a.note('b', n);
      nodes.b.note('a', n);
      await simulation.run(100);
    }
    await simulation.until(faults);
    for (const { log } of all) {
      const gaps = log.filter(
        (item, i) => item !== 'reset' && typeof log[i - 1] === 'number' && item !== log[i - 1] + 1,
      );
      expect(gaps, `seed ${seed}`).toEqual([]);
    }
    expect([nodes.a.log.at(-1), nodes.b.log.at(-1)], `seed ${seed}`).toEqual([n - 1, n - 1]);
  }
});

test('frames of an earlier incarnation neither deliver nor disturb, however late', async () => {
  const frames = [];
  const simulation = new Simulation({ onFrame: (from, to, frame) => frames.push({ from, to, frame }) });
  const b = start(simulation, 'b');
  start(simulation, 'a').note('b', 1);
  await simulation.run(100);
  const old = frames.filter(({ from }) => from === 'a');
  const host = simulation.start('a');
  start({ start: () => host }, 'a').note('b', 2);
  await simulation.run(100);
  for (const { frame } of old) host.options.transport.send('b', frame);
  await simulation.run(100);
  expect(b.log).toEqual([1, 'reset', 2]);
});

test('the messages of one turn share a frame', async () => {
  let frames = 0;
  const simulation = new Simulation({ onFrame: () => frames++ });
  const [a, b] = [start(simulation, 'a'), start(simulation, 'b')];
  a.note('b', 0);
  await simulation.run(100);
  frames = 0;
  for (const n of upTo(50)) a.note('b', n);
  await simulation.run(1.5);
  expect([frames, b.log.length]).toEqual([1, 51]);
});

test('a peer that dies while idle is noticed within four leases', async () => {
  const simulation = new Simulation();
  const a = start(simulation, 'a');
  start(simulation, 'b').note('a', 1);
  await simulation.run(20_000);
  expect(a.log).toEqual([1]);
  simulation.crash('b');
  await simulation.run(4001);
  expect(a.log).toEqual([1, 'reset']);
});

test('a dead peer costs bounded memory', async () => {
  const simulation = new Simulation();
  const a = start(simulation, 'a');
  for (const n of upTo(20)) a.note('b', n, 2 ** 23);
  expect(a.driver.backlogBytes('b')).toBeLessThan(MAX_BACKLOG_BYTES + 2 ** 24);
  await simulation.run(1);
  expect([a.log, a.driver.backlogBytes('b')]).toEqual([['reset'], 0]);
});

test('a large message on a slow transport does not make a lease lapse', async () => {
  const simulation = new Simulation({ network: { bytesPerMs: 1000 } });
  const [a, b] = [start(simulation, 'a'), start(simulation, 'b')];
  b.driver.input({ type: 'hold', peer: 'a' });
  await simulation.run(50);
  a.note('b', 1, 8_000_000);
  while (b.log.length === 0) {
    expect(b.holds('a')).toBe(true);
    await simulation.run(20);
  }
  expect(b.log).toEqual([1]);
  expect(simulation.now).toBeLessThan(10_000);
});

test('a renewal never overtakes a revocation', async () => {
  const simulation = new Simulation({ network: { bytesPerMs: 1000 } });
  const [a, b] = [start(simulation, 'a'), start(simulation, 'b')];
  b.driver.input({ type: 'hold', peer: 'a' });
  await simulation.run(50);
  a.note('b', 1, 2_500_000);
  a.note('b', 2, 0, 'revoke');
  await simulation.run(a.safeAt - a.clock.now());
  for (; !b.log.includes(2); await simulation.run(5)) expect(b.holds('a')).toBe(false);
  await simulation.run(50);
  expect([b.log, b.holds('a')]).toEqual([[1, 2], true]);
});

test('a transfer moves no faster than its receiver reads, and fails rather than ends short', async () => {
  const simulation = new Simulation();
  const [a, b] = [start(simulation, 'a'), start(simulation, 'b')];
  let produced = 0;
  function* content() {
    for (; produced < 100; produced++) yield new Uint8Array(100_000);
  }
  const header = { type: 'note', n: 0, padding: new Uint8Array() };
  const sent = a.transfers.send('b', header, content());
  await simulation.run(500);
  expect(produced).toBeLessThan(25);
  const size = async (body) => {
    let total = 0;
    for await (const piece of body) total += piece.length;
    return total;
  };
  expect(await simulation.until(size(b.bodies[0]))).toBe(10_000_000);
  await sent;

  produced = 0;
  void a.transfers.send('b', header, content());
  await simulation.run(500);
  simulation.crash('a');
  await expect(simulation.until(size(b.bodies[1]))).rejects.toMatchObject({ code: 'UNAVAILABLE' });
});
