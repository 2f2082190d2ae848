import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { Fleet, KEYS, LEASE_MS, SIZE, until } from './fleet/fleet.js';
import { Source } from './fleet/source.js';

const ENGINES = ['etcd', 'redis'];
const LOAD_MS = 60_000;
const LONG = { timeout: 400_000 };

async function startFleet(engine, onTestFinished) {
  const fleet = new Fleet(engine);
  onTestFinished(() => fleet.stop());
  await fleet.start();
  return fleet;
}

async function keysOf(owner, asker) {
  const places = await Promise.all(KEYS.map((key) => asker.call('locate', key)));
  return KEYS.filter((_, i) => places[i].owner === owner.id);
}

const writeAll = (fleet, node, keys) =>
  Promise.all(keys.map((key) => until(`${key} can be written`, () => fleet.write(node, key))));
const readAll = (fleet, node) => Promise.all(KEYS.map((key) => fleet.read(node, key)));

/** On a busy machine a read may time out waiting for the owner, and then its load is not cached. */
function hold(node, keys) {
  return until(`${node.id} holds ${keys[0]} and the rest`, async () => {
    await node.call('getMany', keys);
    return !(await Promise.all(keys.map((key) => node.call('getCached', key)))).includes(undefined);
  });
}

/** Waits until reads hit the cache again. Otherwise the next fault would find nothing that could go stale. */
async function recover(fleet) {
  await fleet.whole();
  await until('every node holds most keys', async () => {
    await Promise.all(fleet.nodes.map((node) => readAll(fleet, node)));
    const held = await Promise.all(
      fleet.nodes.map((node) => Promise.all(KEYS.map((key) => node.call('getCached', key)))),
    );
    return held.every((values) => values.filter((value) => value !== undefined).length > KEYS.length / 2);
  });
}

/** Returns how long it took until each of the dead node's keys had been written again. */
async function crash(fleet, index, { sameId }) {
  const [victim, survivor] = [fleet.nodes[index], fleet.nodes[(index + 1) % SIZE]];
  const keys = await keysOf(victim, survivor);
  expect(keys).not.toEqual([]);
  const killedAt = performance.now();
  await victim.program.kill();
  await writeAll(fleet, survivor, keys);
  const outageMs = performance.now() - killedAt;
  expect(await keysOf(victim, survivor)).toEqual([]);
  await fleet.startNode(index, sameId ? victim.port : 0);
  return outageMs;
}

/** Replaces every value behind a paused node's back. Reads of them all are the first thing that it sees on waking. */
async function pauseAndOverwrite(fleet, index, meanwhile) {
  const sleeper = fleet.nodes[index];
  sleeper.program.signal('SIGSTOP');
  await meanwhile?.();
  await writeAll(fleet, fleet.nodes[(index + 1) % SIZE], KEYS);
  const reads = readAll(fleet, sleeper);
  sleeper.program.signal('SIGCONT');
  await reads;
}

async function pauseBriefly(fleet, index) {
  fleet.nodes[index].program.signal('SIGSTOP');
  await delay(LEASE_MS / 2);
  fleet.nodes[index].program.signal('SIGCONT');
}

async function engineOutage(fleet) {
  await fleet.engine.halt('SIGKILL');
  await until('no node serves a copy', async () => {
    const held = await Promise.all(
      fleet.nodes.flatMap((node) => KEYS.slice(0, 10).map((key) => node.call('getCached', key))),
    );
    return held.every((value) => value === undefined);
  });
  await fleet.engine.restart('kept');
}

test('the judge finds reads that are stale, go back or are made up', async () => {
  const source = new Source();
  const read = (value) => source.served('a', 'k', value, performance.now());
  source.write('k', 1, 1n);
  read('first of k');
  read(1);
  await delay(2);
  read('first of k');
  source.done('k', 1);
  source.write('k', 2);
  read(2);
  read(1);
  source.done('k', 2);
  await delay(2);
  read(1);
  read(3);
  expect(source.staleReads().map(({ value }) => value)).toEqual(['first of k', 1, 3]);
});

describe('five processes under load', () => {
  test.concurrent.for(ENGINES)('on %s, no fault makes a read stale', LONG, async (engine, context) => {
    const { expect, onTestFinished, annotate } = context;
    const fleet = await startFleet(engine, onTestFinished);
    const startedAt = performance.now();
    const outagesMs = [];
    const faults = {
      'kill -9': async () => outagesMs.push(await crash(fleet, 0, { sameId: true })),
      'a pause of half a lease': () => pauseBriefly(fleet, 1),
      'a pause of over a lease': () => pauseAndOverwrite(fleet, 2),
      'an engine that is down for a lease': () => engineOutage(fleet),
      // The new record knows nothing of the paused node, whose leases still run.
      'an engine that restarts empty': () => pauseAndOverwrite(fleet, 3, () => fleet.engine.restart('empty')),
      'kill -9 under the new record': async () => outagesMs.push(await crash(fleet, 4, { sameId: false })),
    };
    await recover(fleet);
    for (const [name, fault] of Object.entries(faults)) {
      await fault()
        .then(() => recover(fleet))
        .catch((cause) => {
          throw new Error(`With ${name}: ${cause.message}\n${fleet.failedCalls.slice(-5).join('\n')}`, { cause });
        });
      expect(fleet.source.staleReads().slice(0, 5), name).toEqual([]);
    }
    await delay(Math.max(0, startedAt + LOAD_MS - performance.now()));
    await Promise.all(fleet.nodes.map((node) => fleet.drain(node)));

    const { hits, writes } = fleet.counts;
    const outages = outagesMs.map(Math.round).join(' and ');
    await annotate(
      `${fleet.source.reads.length} reads, ${hits} local hits, ${writes} writes; outages of ${outages} ms`,
    );
    expect(fleet.source.staleReads().slice(0, 5)).toEqual([]);
    expect(fleet.complaints).toEqual([]);
    expect(Math.max(...outagesMs)).toBeLessThan(2 * LEASE_MS);
    expect(hits).toBeGreaterThan(2000);
    expect(writes).toBeGreaterThan(400);
  });
});

describe('a rolling restart of five processes', () => {
  test.concurrent.for(ENGINES)('on %s, fails no call and keeps the entries', LONG, async (engine, context) => {
    const { expect, onTestFinished, annotate } = context;
    const fleet = await startFleet(engine, onTestFinished);
    await recover(fleet);
    // The load never touches these, so a lost one is not quietly loaded again. Each starts on one node only.
    const pages = Array.from({ length: 50 }, (_, page) => Array.from({ length: 20 }, (_, i) => `resting:${page}:${i}`));
    for (const [index, page] of pages.entries()) await hold(fleet.nodes[index % SIZE], page);
    const failedBefore = fleet.failedCalls.length;
    const before = { ...fleet.counts };

    for (const [index, node] of [...fleet.nodes].entries()) {
      await fleet.drain(node);
      await node.call('close');
      await node.program.kill();
      await fleet.startNode(index, index % 2 === 0 ? node.port : 0);
      await fleet.whole();
    }
    await Promise.all(fleet.nodes.map((node) => fleet.drain(node)));

    const keys = pages.flat();
    const loadsBefore = fleet.source.loads;
    for (const page of pages) {
      expect(await fleet.nodes[0].call('getMany', page)).toEqual(page.map((key) => `first of ${key}`));
    }
    const kept = keys.length - (fleet.source.loads - loadsBefore);
    await annotate(`${kept} of ${keys.length} entries kept, beside ${fleet.counts.writes - before.writes} writes`);
    expect(fleet.failedCalls.slice(failedBefore)).toEqual([]);
    expect(fleet.complaints).toEqual([]);
    expect(fleet.source.staleReads().slice(0, 5)).toEqual([]);
    expect(kept / keys.length).toBeGreaterThanOrEqual(0.9);
    expect(fleet.counts.hits - before.hits).toBeGreaterThan(100);
    expect(fleet.counts.writes - before.writes).toBeGreaterThan(20);
  });
});
