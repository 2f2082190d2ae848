import assert from 'node:assert/strict';
import { collectBytes } from '../../src/core/bytes.js';
import { parentOf } from '../../src/core/paths.js';
import { isStoreFull } from '../../src/core/stores.js';
import { createOfflineCache, createSessionServer } from '../../src/miss-compensation/index.js';
import { injectFaults } from '../../src/testing/faults.js';
import { faultyOrigin } from '../../src/testing/faulty-origin.js';
import { faultyStore } from '../../src/testing/faulty-store.js';
import { Simulation } from '../../src/testing/simulation.js';

const LEASE_MS = 1000;
const MEMBERS = ['a', 'b', 'c'];
const PATHS = ['/d/1', '/d/2', '/d/e/3', '/4'];
const DIRECTORIES = ['/', '/d', '/d/e'];
/** A new promise each time: a shared one would keep every earlier seed alive through its reactions. */
const never = () => new Promise(() => {});
const STORE_FAILURE = 'the store failed on purpose';

const encode = (text) => new TextEncoder().encode(text);
const decode = (bytes) => bytes && new TextDecoder().decode(bytes);

/**
 * Three caches and a session server under faults, with crashes before and after single store and origin operations.
 * Every content is unique, so each read and each write at the origin can be traced to where it came from.
 */
export async function runGroup(seed) {
  const simulation = new Simulation({ seed, clockDrift: 0.01, invariants: true });
  const { random } = simulation;
  const pick = (items) => items[Math.floor(random() * items.length)];
  const origin = faultyOrigin({ wallTime: () => simulation.now, chunkBytes: 16 });
  const crashChance = pick([0, 0.005, 0.03]);
  const storeFailureChance = pick([0, 0, 0.03]);
  const capacityBytes = storeFailureChance > 0 ? pick([Infinity, 14 * 4096]) : Infinity;
  const maxBytes = pick([70, 10_000]);
  const newFileInDoubt = seed % 2 === 0 ? 'conflict' : 'resend';
  const tally = { compensated: 0, imported: 0, conflicts: 0, crashes: 0, applied: 0, unavailable: 0 };
  /** For each path, what the origin has held, in order. Undefined is no file. */
  const history = new Map(PATHS.map((path) => [path, [undefined]]));
  const members = new Map(MEMBERS.map((id) => [id, { id, store: faultyStore({ capacityBytes }), files: new Map() }]));
  const bundles = [];
  /** Contents that the application has asked to send again, by resolving a conflict. */
  const chosenAgain = new Set();
  let faulty = true;
  let count = 0;

  const check = (holds, text) => holds || simulation.fail(new Error(text));
  const newText = (author) => `${author} wrote this as number ${++count}`;
  /**
   * `own`: what the member's latest change may be; more than one after a call that was not acknowledged.
   * `floor`: the oldest place in the history that it may still show.
   */
  const stateOf = (member, path) => {
    if (!member.files.has(path)) member.files.set(path, { own: undefined, floor: 0 });
    return member.files.get(path);
  };
  const edit = (path, text) => {
    if (text === undefined) origin.drop(path);
    else origin.put(path, text);
    history.get(path).push(text);
  };
  for (const path of PATHS.slice(0, 3)) edit(path, newText('origin'));

  /** A place where the process may die, or be overtaken. */
  async function step(member, host) {
    if (faulty && host.alive && random() < crashChance) {
      tally.crashes++;
      simulation.crash(member.id);
      simulation.schedule(random() * LEASE_MS, () => member.host === host && start(member.id));
    }
    await (host.alive && random() < 0.3 ? host.sleep(random() * 20) : undefined);
    if (!host.alive) await never();
  }

  function storeOf(member, host) {
    const mayFail = () => {
      if (faulty && random() < storeFailureChance) throw new Error(STORE_FAILURE);
    };
    const guard = (change) => async (key, content) => {
      const bytes = content instanceof Uint8Array || !content ? content : await collectBytes(content);
      await step(member, host);
      if (key !== 'offline/identity') mayFail();
      await change(key, bytes);
      await step(member, host);
      if (key !== 'offline/identity') mayFail();
    };
    const { store } = member;
    return { ...store, write: guard(store.write), delete: guard(store.delete) };
  }

  function originOf(member, host) {
    const leg = async () => {
      await step(member, host);
      if (simulation.isCut(member.id, 'origin'))
        await (random() < 0.2 ? never() : Promise.reject(new Error('no route')));
    };
    const call =
      (act) =>
      async (...args) => {
        await leg();
        const result = await act(...args);
        await leg();
        // The lost answer of a change is the hardest case, so it is made common.
        if (faulty && args.at(-1)?.ifVersion !== undefined && random() < 0.2) throw new Error('connection reset');
        return result;
      };
    const changing = (path, text, { ifVersion, signal }) => {
      signal.throwIfAborted();
      const current = origin.peek(path);
      if ((current?.info.version ?? null) !== ifVersion) return;
      const past = history.get(path);
      if (text !== undefined) {
        check(text.startsWith(member.id), `${member.id} wrote back ${text}`);
        // What `resend` allows: a new file whose answer was lost, and which someone then removed, is made again.
        const resent =
          newFileInDoubt === 'resend' && ifVersion === null && past.includes(undefined, past.indexOf(text));
        check(!past.includes(text) || resent || chosenAgain.delete(text), `${text} was applied twice`);
      }
      past.push(text);
      tally.applied++;
    };
    return {
      id: origin.id,
      treeId: call(origin.treeId),
      stat: call(origin.stat),
      list: call(origin.list),
      read: call(origin.read),
      write: call(async (path, data, options) => {
        changing(path, decode(data), options);
        const info = await origin.write(path, data, options);
        // As in an inbox, a new file may be gone before its sender hears that it arrived.
        if (faulty && options.ifVersion === null && random() < 0.5) edit(path, undefined);
        return info;
      }),
      remove: call((path, options) => {
        changing(path, undefined, options);
        return origin.remove(path, options);
      }),
    };
  }

  function start(id) {
    const host = simulation.start(id);
    const options = { ...host.options, leaseMs: LEASE_MS };
    const member = members.get(id);
    if (!member) return void host.adopt(createSessionServer(options));
    const [store, remote] = [storeOf(member, host), originOf(member, host)];
    const cache = createOfflineCache({
      ...options,
      sessionServer: 's',
      store,
      origin: remote,
      maxBytes,
      newFileInDoubt,
      // This origin is an inbox, and often empty. A member that has yet to learn its `treeId` would doubt that.
      vanishedTree: 'removed',
    });
    cache.on('error', (error) => error.message === STORE_FAILURE || isStoreFull(error) || simulation.fail(error));
    cache.on('compensated', () => tally.compensated++);
    cache.on('conflict', () => tally.conflicts++);
    Object.assign(member, { host, cache, work: undefined });
    member.work = work(member, host, cache).catch((error) => simulation.fail(error));
  }

  /** A change may be missing from a read only if the origin has had it. */
  function judgeRead(member, path, text, before) {
    const state = stateOf(member, path);
    const past = history.get(path);
    if (state.own?.includes(text)) return;
    const what = `${member.id} read ${text} from ${path}`;
    const isSent = (own) => own === 'nothing' || past.includes(own);
    check(!state.own || state.own.some(isSent), `${what}, but its change ${state.own} is not at the origin`);
    check(past.includes(text), `${what}, which the origin never had`);
    const place = past.indexOf(text, state.floor);
    check(place >= 0, `${what}, but it had seen ${past[state.floor]}`);
    if (before.healed) check(past.indexOf(text, before.place) >= 0, `${what}, which is stale`);
    // What came from the origin is known for good, unless a failing store has been made to forget it.
    if (text !== undefined && before.checked && storeFailureChance === 0) state.floor = place;
  }

  async function read(member, cache, path, healed = false) {
    const place = history.get(path).length - 1;
    const text = decode(await cache.readFile(path));
    const checked = (await cache.inspect(path))?.state === 'clean';
    judgeRead(member, path, text, { place, healed, checked });
    return text;
  }

  /** Leaves the member knowing a version that it does not hold, while others may hold older ones. */
  async function list(member, cache, path) {
    edit(path, newText('origin'));
    const { info } = origin.peek(path);
    const place = history.get(path).length - 1;
    const shown = (await cache.list(parentOf(path))).some(({ version }) => version === info.version);
    if (shown && storeFailureChance === 0) stateOf(member, path).floor = place;
    if (faulty && random() < 0.5) isolate([member.id]);
    await read(member, cache, path);
  }

  async function change(member, path, text, act) {
    const state = stateOf(member, path);
    state.own = [...(state.own ?? ['nothing']), text];
    await act();
    state.own = [text];
  }

  async function resolve(member, cache, path, keep) {
    const state = stateOf(member, path);
    if (keep === 'mine') {
      for (const text of state.own ?? []) chosenAgain.add(text);
      return cache.resolveConflict(path, keep);
    }
    const text = keep === 'theirs' ? 'nothing' : newText(member.id);
    return change(member, path, text, () => cache.resolveConflict(path, keep === 'theirs' ? keep : encode(text))).then(
      () => {
        if (keep === 'theirs') state.own = undefined;
      },
    );
  }

  async function act(member, cache) {
    const path = pick(PATHS);
    const choice = random();
    if (choice < 0.42) return read(member, cache, path);
    if (choice < 0.58) {
      const text = newText(member.id);
      return change(member, path, text, () => cache.writeFile(path, encode(text)));
    }
    if (choice < 0.62) return change(member, path, undefined, () => cache.remove(path));
    if (choice < 0.69) return cache.hoard(pick([path, ...DIRECTORIES]), { priority: pick([1, 2]) });
    if (choice < 0.78) return list(member, cache, path);
    if (choice < 0.82) return bundles.push(await collectBytes(cache.exportBundle([pick(DIRECTORIES)])));
    if (choice < 0.88) {
      // Whether a bundle's file is from before a removal or after it is for wall clocks to say, and they jump.
      for (const [path, state] of member.files) if (history.get(path).includes(undefined, state.floor)) state.floor = 0;
      const { imported } = bundles.length > 0 ? await cache.importBundle([pick(bundles)]) : { imported: [] };
      tally.imported += imported.length;
    } else if (choice < 0.92) await cache.reintegrate();
    else if (choice < 0.96) edit(path, random() < 0.2 ? undefined : newText('origin'));
    else
      for (const { path } of await cache.conflicts()) await resolve(member, cache, path, pick(['mine', 'theirs', '']));
  }

  async function work(member, host, cache) {
    while (faulty) {
      await host.sleep(random() * 0.6 * LEASE_MS);
      await act(member, cache).catch((error) => {
        if (error.code === 'UNAVAILABLE') tally.unavailable++;
        else if (!['TOO_LARGE', 'NOT_FOUND'].includes(error.code) && error.message !== STORE_FAILURE) throw error;
      });
    }
  }

  const isolate = (ids) => {
    const lengthMs = random() * 5 * LEASE_MS;
    for (const id of ids) simulation.schedule(lengthMs, simulation.cut(id, 'origin'));
  };
  for (const id of ['s', ...MEMBERS]) start(id);
  isolate(MEMBERS.filter(() => random() < 0.5));
  await simulation.until(
    injectFaults(simulation, {
      nodes: ['s', ...MEMBERS],
      services: ['origin'],
      durationMs: 6 * LEASE_MS,
      leaseMs: LEASE_MS,
      restart: start,
      extra: [() => isolate(MEMBERS), () => isolate([pick(MEMBERS)])],
    }),
  );
  faulty = false;
  for (const { store } of members.values()) store.capacityBytes = Infinity;
  await simulation.run(4 * LEASE_MS);

  // Healed, the caches reconnect and empty their logs with no call from the application.
  for (const member of members.values()) await simulation.until(member.work, 20 * LEASE_MS);
  await simulation.run(2 * LEASE_MS);
  for (const { id, cache } of members.values()) {
    const { connected, changes, conflicts } = cache.stats();
    // A removal waits for a write that is in conflict.
    assert(
      connected && (changes === 0 || conflicts > 0),
      `seed ${seed}: ${id} has not caught up: ${JSON.stringify(cache.stats())}`,
    );
  }
  for (const member of members.values()) await simulation.until(settle(member), 20 * LEASE_MS);

  async function settle(member) {
    const { id, cache } = member;
    const { conflicts } = await cache.reintegrate();
    for (const path of PATHS) {
      const { own } = stateOf(member, path);
      if ((await cache.inspect(path))?.state === 'changed') {
        check(own?.includes(decode(await cache.readFile(path))), `${id}'s change of ${path} to ${own} is lost`);
        continue;
      }
      const conflict = conflicts.find((each) => each.path === path);
      const kept = conflict
        ? own?.includes(decode(conflict.mine))
        : !own || own.some((text) => text === 'nothing' || history.get(path).includes(text));
      check(kept, `${id}'s change of ${path} to ${own} is neither at the origin nor in a conflict`);
    }
    for (let open = conflicts; open.length > 0; open = (await cache.reintegrate()).conflicts) {
      for (const { path } of open) await cache.resolveConflict(path, 'theirs');
    }
    check(cache.stats().changes === 0, `${id} has changes that wait for nothing`);
    for (const path of PATHS) {
      stateOf(member, path).own = undefined;
      const text = await read(member, cache, path, true);
      check(text === decode(origin.peek(path)?.data), `${id} does not agree with the origin on ${path}`);
    }
    check(cache.stats().unchecked === 0, `${id} still has unchecked copies`);
  }

  // And they help each other again.
  const [holder, asker] = [members.get('a').cache, members.get('b').cache];
  origin.put('/last', '!');
  await simulation.until(holder.hoard('/last', { priority: 9 }).then(() => asker.list('/')));
  simulation.cut('b', 'origin');
  assert.equal(decode(await simulation.until(asker.readFile('/last'))), '!', `seed ${seed}`);
  await simulation.run(0);
  return tally;
}
