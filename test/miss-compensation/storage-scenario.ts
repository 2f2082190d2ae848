import assert from 'node:assert/strict';
import { collectBytes } from '../../src/core/bytes.js';
import { foldPath, isWithin } from '../../src/core/paths.js';
import { createOfflineCache } from '../../src/miss-compensation/index.js';
import { faultyOrigin } from '../../src/testing/faulty-origin.js';
import { faultyStore } from '../../src/testing/faulty-store.js';
import { Simulation } from '../../src/testing/simulation.js';

const LEASE_MS = 1000;
const STEPS = 30;
const FILES = ['/a', '/A', '/b', '/d/1', '/d/2', '/D/1', '/e/1', '/e/2'];
/** Nobody changes these. An origin without a `treeId` is watched only while it is known to have files. */
const ANCHORS = { '/kept/1': 'anchor 1', '/kept/2': 'anchor 2' };
const EXPECTED_CODES = ['UNAVAILABLE', 'NOT_FOUND', 'CONFLICT', 'CORRUPT', 'TOO_LARGE'];
/** A new promise each time: a shared one would keep every earlier seed alive through its reactions. */
const never = () => new Promise(() => {});

const encode = (text) => new TextEncoder().encode(text);
const decode = (bytes) => bytes && new TextDecoder().decode(bytes);

/**
 * One cache on a faulty store, in front of a faulty origin at which a colleague works too. Every content is unique, and
 * the application reads whatever it replaces. So each content is either `wanted`, or was given up by someone who saw it.
 */
export async function runStorage(seed) {
  const simulation = new Simulation({ seed, invariants: true });
  const { random } = simulation;
  const pick = (items) => items[Math.floor(random() * items.length)];
  const hasTreeId = random() < 0.75;
  const foldsNames = random() < 0.5;
  const origin = faultyOrigin({ files: ANCHORS, foldsNames, hasTreeId, wallTime: () => 1 + simulation.now });
  const store = faultyStore({ blockBytes: 256 });
  const tally = { moved: 0, damaged: 0, restored: 0, vanished: 0, full: 0, hung: 0, keptInConflict: 0 };
  const story = [];
  /** What must be at the origin or in a conflict in the end. */
  const wanted = new Set();
  /** What the application has removed, and so must not be at the origin in the end. */
  const removed = new Set();
  /** What may be under two names, because a move of it was cut short or undone. */
  const doubled = new Set();
  const damagedContent = new Set();
  const heals = [];
  let backup;
  let count = 0;
  let cache;

  const check = (holds, text) => holds || simulation.fail(new Error(`${text}\n${story.join('\n')}`));
  const textAt = (path) => decode(origin.peek(path)?.data);
  const atOrigin = (text) => origin.paths().some((path) => textAt(path) === text);
  const newText = (author) => `${author} ${++count}`;

  function start() {
    const host = simulation.start('laptop');
    const slow =
      (act) =>
      async (...args) => {
        if (host.alive && random() < 0.3) await host.sleep(random() * 10);
        if (!host.alive) await never();
        const result = await act(...args);
        if (host.alive && random() < 0.2) await host.sleep(random() * 10);
        return host.alive ? result : never();
      };
    const remove = async (path, options) => {
      const text = textAt(path);
      await origin.remove(path, options);
      check(!wanted.has(text) || atOrigin(text), `the removal of ${path} left the origin without "${text}"`);
    };
    const write = (key, bytes, options) => store.write(key, bytes, options);
    cache = createOfflineCache({
      ...host.options,
      leaseMs: LEASE_MS,
      newFileInDoubt: seed % 4 === 0 ? 'conflict' : 'resend',
      store: {
        ...store,
        write: async (key, content) =>
          slow(write)(key, content instanceof Uint8Array ? content : await collectBytes(content)),
        delete: slow(store.delete),
      },
      origin: {
        id: origin.id,
        ...Object.fromEntries(['list', 'stat', 'read', 'write'].map((name) => [name, slow(origin[name])])),
        ...(hasTreeId && { treeId: slow(origin.treeId) }),
        remove: slow(remove),
      },
    });
    cache.on('error', (error) => EXPECTED_CODES.includes(error.code) || simulation.fail(error));
  }

  /** Kills the process, and starts it again after `meanwhile`. What the dead process had asked of the store ends first. */
  async function restart(meanwhile = () => {}) {
    simulation.crash('laptop');
    store.resume();
    await simulation.run(1);
    meanwhile();
    start();
  }

  /** Undefined if the call fails. With `mayCrash`, the process sometimes dies in the middle of it. */
  async function attempt(call, mayCrash = false) {
    const outcome = call.then(
      (value) => ({ value }),
      (error) => void (EXPECTED_CODES.includes(error.code) || error.code === 'CLOSED' || simulation.fail(error)),
    );
    if (!mayCrash || random() > 0.1) return simulation.until(outcome, 3_600_000);
    await simulation.run(random() * 30);
    story.push('  crash');
    await restart();
  }

  /** The content of each path as the application sees it. Undefined if some cannot be read. */
  async function look(paths) {
    const texts = [];
    for (const path of paths) {
      const read = await attempt(cache.readFile(path));
      if (!read) return undefined;
      texts.push(decode(read.value));
    }
    story.push(`  sees ${paths.map((path, index) => `${path}: ${texts[index]}`).join(', ')}`);
    return texts;
  }

  const filesIn = (root) => FILES.filter((path) => isWithin(foldPath(path), foldPath(root)));

  async function write(path) {
    const [old] = (await look([path])) ?? [null];
    if (old === null) return;
    const text = newText('laptop');
    wanted.delete(old);
    if (await attempt(cache.writeFile(path, encode(text)), true)) wanted.add(text);
  }

  async function remove(root) {
    const paths = filesIn(root);
    const texts = await look(paths);
    if (!texts) return;
    const isTaken = (path) => isWithin(path, root) || (foldsNames && !FILES.includes(root));
    for (const [index, path] of paths.entries()) if (isTaken(path)) wanted.delete(texts[index]);
    const recursive = !FILES.includes(root) || random() < 0.3;
    if (!(await attempt(cache.remove(root, { recursive }), true))) return;
    // Where names are folded, to remove a file just after writing its other spelling is to rename it.
    for (const [index, path] of paths.entries()) {
      if (isWithin(path, root) && !(foldsNames && filesIn(path).length > 1)) removed.add(texts[index]);
    }
  }

  async function rename(from, to) {
    const [moving, replaced] = [await look(filesIn(from)), await look(FILES.includes(to) ? [to] : filesIn(to))];
    if (!moving || !replaced) return;
    // Each spelling is a name of its own until the origin has been asked, and a move of one leaves the other.
    if (foldsNames && moving.length > 1) for (const text of moving) doubled.add(text);
    if (FILES.includes(to) && replaced[0] !== moving[filesIn(from).indexOf(from)]) wanted.delete(replaced[0]);
    if (await attempt(cache.rename(from, to), true)) tally.moved++;
    else for (const text of [...moving, ...filesIn(from).map(textAt)]) doubled.add(text);
  }

  async function resolve() {
    const conflict = pick((await attempt(cache.conflicts()))?.value ?? []);
    if (!conflict) return;
    const { path, mine, theirs, reason } = conflict;
    const keep = pick(['mine', 'theirs']);
    story.push(`  keeps ${keep} of ${path} (${reason})`);
    if (keep === 'mine') {
      if (theirs?.info.version === origin.peek(path)?.info.version) wanted.delete(textAt(path));
      wanted.delete(decode(theirs?.data));
    } else {
      for (const text of reason === 'damaged' ? damagedContent : [decode(mine)]) wanted.delete(text);
      for (const text of origin.paths().map(textAt)) doubled.add(text);
    }
    await attempt(cache.resolveConflict(path, keep), true);
  }

  function colleague(path) {
    const [choice, old] = [random(), textAt(path)];
    story.push(`  had ${old}, ${choice < 0.3 ? 'touches' : choice < 0.5 ? 'drops' : 'edits'} it`);
    if (choice < 0.3) return old && origin.put(path, old);
    wanted.delete(old);
    if (choice < 0.5) return origin.drop(path);
    const text = newText('colleague');
    origin.put(path, text);
    wanted.add(text);
  }

  /** Damages one byte while no process runs. The start that follows has time to repair what it can. */
  async function damage() {
    store.capacityBytes = Infinity;
    // A full store may have left a change without its spare, which this start makes again.
    await restart();
    await attempt(cache.inspect('/'));
    await restart(() => {
      const key = pick(store.keys());
      const bytes = store.peek(key);
      if (!bytes?.length) return;
      const place = pick(['header', 'key', Math.floor(random() * bytes.length)]);
      story.push(`  ${key} at ${place}`);
      store.damage(key, place);
      tally.damaged++;
      if (!key.startsWith('offline/blob/')) return;
      damagedContent.add(decode(bytes));
      if (!atOrigin(decode(bytes))) wanted.delete(decode(bytes));
    });
    await attempt(cache.inspect('/'));
  }

  /** What only the newer store knew is gone: the content that it alone held, and the removals that it had not sent. */
  function restore() {
    return restart(() => {
      if (!backup) {
        backup = store.snapshot();
        return;
      }
      backup();
      backup = undefined;
      tally.restored++;
      story.push('  restored');
      for (const text of wanted) if (!atOrigin(text)) wanted.delete(text);
      for (const text of origin.paths().map(textAt)) doubled.add(text);
      // A new file that the old store has yet to send cannot be told from one that was sent and removed since.
      for (const key of store.keys()) doubled.add(decode(store.peek(key)));
    });
  }

  /** A share that comes and goes within one call to it is beyond what the cache can see, so each state lasts a while. */
  async function setVanished(vanished) {
    if (origin.vanished === vanished) return;
    origin.vanished = vanished;
    await simulation.run(100);
  }

  const storeFault = (act) => () => (hasTreeId ? act() : undefined);
  const ACTIONS = [
    [16, 'write', write, () => pick(FILES)],
    [7, 'remove', remove, () => pick([...FILES, '/d', '/e'])],
    [11, 'rename', (paths) => rename(...paths), () => [pick(FILES), pick(FILES)]],
    [
      4,
      'rename',
      (paths) => rename(...paths),
      () =>
        pick([
          ['/d', '/e'],
          ['/e', '/d'],
        ]),
    ],
    [4, 'resolve', resolve],
    [6, 'colleague', colleague, () => pick(FILES)],
    [3, 'hoard', () => attempt(cache.hoard('/'), true)],
    [3, 'stat', (path) => attempt(cache.stat(path)), () => pick([...FILES, '/d'])],
    [3, 'reintegrate', () => attempt(cache.reintegrate(), true)],
    [5, 'wait', () => simulation.run(random() * 2 * LEASE_MS)],
    [2, 'restart', () => restart()],
    [5, 'offline', () => Object.assign(origin, { reachable: false })],
    [3, 'vanish', () => ++tally.vanished && setVanished(true)],
    [
      4,
      'fail writes',
      ([how, path]) => heals.push(origin.failWrites(how, path)),
      () => [pick(['broken-off', 'unanswered', 'refused']), pick([undefined, pick(FILES)])],
    ],
    [3, 'damage', storeFault(damage)],
    [3, 'backup', storeFault(restore)],
    [
      2,
      'fill disk',
      storeFault(() => ++tally.full && Object.assign(store, { capacityBytes: store.usedBytes + pick([0, 256, 1024]) })),
    ],
    [1, 'hang', (calls) => ++tally.hung && store.hang(calls), () => pick([undefined, ['write'], ['delete'], ['read']])],
    [9, 'heal', heal],
  ].flatMap(([weight, ...action]) => Array(weight).fill(action));

  async function heal() {
    for (const end of heals.splice(0)) end();
    origin.reachable = true;
    store.capacityBytes = Infinity;
    store.resume();
    await setVanished(false);
  }

  for (const path of ['/a', '/d/1', '/d/2']) colleague(path);
  start();
  await simulation.until(cache.hoard('/'));
  await simulation.run(50);
  for (let step = 0; step < STEPS; step++) {
    const [name, act, choose] = pick(ACTIONS);
    const subject = choose?.();
    story.push(`${name} ${subject ?? ''}`);
    await act(subject);
  }

  // Healed, the cache empties its log with no call from the application, except for what waits for a conflict.
  await heal();
  await attempt(cache.inspect('/'));
  await simulation.run(40 * LEASE_MS);
  await attempt(cache.inspect('/'));
  const { connected, changes, conflicts: open } = cache.stats();
  check(connected && (changes === 0 || open > 0), `the cache has not caught up: ${JSON.stringify(cache.stats())}`);
  await restart();
  await simulation.until(judge(), 3_600_000);

  async function judge() {
    let { conflicts } = await cache.reintegrate();
    const logged = [];
    for (const path of FILES)
      if (['changed', 'conflict'].includes((await cache.inspect(path))?.state)) logged.push(path);
    const held = await Promise.all(logged.map((path) => cache.readFile(path).then(decode, () => undefined)));
    for (const text of wanted) {
      check(atOrigin(text) || held.includes(text), `"${text}" is neither at the origin nor in the log`);
      if (!atOrigin(text)) tally.keptInConflict++;
    }
    for (const path of origin.paths()) {
      const isOpen = logged.some((each) => foldPath(each) === foldPath(path));
      const text = textAt(path);
      check(!removed.has(text) || doubled.has(text) || isOpen, `"${text}" was removed, and is at ${path}`);
    }
    wanted.clear();
    for (; conflicts.length > 0; { conflicts } = await cache.reintegrate()) {
      for (const { path } of conflicts) await cache.resolveConflict(path, 'theirs');
    }
    check(cache.stats().changes === 0, 'changes wait for nothing');
    for (const path of FILES) {
      check(decode(await cache.readFile(path)) === textAt(path), `the cache does not agree with the origin on ${path}`);
    }
    const namesIn = (infos) => infos.map(({ path }) => path);
    const [shown, real] = [namesIn(await cache.list('/')), namesIn(await origin.list('/'))];
    assert.deepEqual(
      shown,
      real,
      `seed ${seed}: the cache lists ${shown}, and the origin ${real}\n${story.join('\n')}`,
    );
  }

  await simulation.run(0);
  return tally;
}
