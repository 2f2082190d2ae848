import { HistoryOracle, Source } from './oracles.js';

/**
 * Four ways to use a cache, each with its own judge. A workload has the options for a node, a `read` and a `write` that
 * take a node `{ host, cache }`, a `peek` that looks without waiting, and a final `check`.
 */
export const workloads = { cacheOnly, writeThrough, cacheAside, lateTags };

const inside = (cache, namespaces) => namespaces.reduce((outer, name) => outer.namespace(name), cache);
const tagOf = (key) => `tag-${key.charCodeAt(1) % 2}`;

/** No source: `set`, `update`, `delete`, tags and `clear` are the only truth. */
function cacheOnly({ keys, random, unique }) {
  const oracle = new HistoryOracle();
  const run = async (covered, input, call) => {
    const end = oracle.begin(covered, input);
    end(await call());
  };
  return {
    options: () => ({}),
    peek: ({ cache }, key) => oracle.begin([key], { op: 'get' })(cache.getCached(key)),
    read: ({ cache }, key, options) => run([key], { op: 'get' }, () => cache.get(key, options)),
    async write({ cache, host }, key, options) {
      const [choice, value, tags] = [random(), unique(), [tagOf(key)]];
      if (choice < 0.55) return run([key], { op: 'set', value }, () => cache.set(key, value, { tags, ...options }));
      if (choice < 0.65) return run([key], { op: 'delete' }, () => cache.delete(key, options));
      if (choice < 0.88) {
        const input = { op: 'update' };
        const change = async (from) => {
          Object.assign(input, { from, to: value });
          await host.sleep(40 * random() ** 3);
          return value;
        };
        return run([key], input, () => cache.update(key, change, { tags, ...options }));
      }
      const covered = choice < 0.96 ? keys.filter((other) => tagOf(other) === tags[0]) : keys;
      await run(covered, { op: 'delete' }, () =>
        covered === keys ? cache.clear(options) : cache.deleteByTag(tags[0], options),
      );
      if (random() < 0.3) return;
      // Applications fill a cache again straight after a purge, while nodes are still removing the old entries.
      const refill = (each, fresh = unique()) =>
        run([each], { op: 'set', value: fresh }, () => cache.set(each, fresh, { tags: [tagOf(each)] }));
      await Promise.all(covered.map((each) => refill(each)));
    },
    check: () => oracle.check(),
  };
}

function withSource({ random, leaseMs, faulty, duringLoad }) {
  const source = new Source();
  const dawdle = (host) => host.sleep(faulty() && random() < 0.04 ? 2 * leaseMs * random() : 20 * random());
  const load = async (host, key) => {
    await dawdle(host);
    const { value } = source.row(key);
    await dawdle(host);
    if (faulty() && random() < 0.03) throw new Error('the source is down');
    return value;
  };
  const loaderFor = (host) => (key) => duringLoad(host, key, () => load(host, key));
  const peek = ({ cache, host }, key) => source.beginRead(key, host.id)(cache.getCached(key));
  return { source, dawdle, loaderFor, peek };
}

/** Every write goes through the cache to a source that checks fences. Half the keys are lists that updates append to. */
function writeThrough(world) {
  const { keys, random, unique } = world;
  const { source, dawdle, loaderFor, peek } = withSource(world);
  const appended = [];
  const deletions = new Map();
  return {
    options: (host) => ({
      ...(world.batched ? { loadMany: (batch) => Promise.all(batch.map(loaderFor(host))) } : { load: loaderFor(host) }),
      async write(key, value, { fence }) {
        await dawdle(host);
        const version = source.write(key, value, fence);
        if (value === undefined) deletions.set(`${host.id} ${key}`, version);
        await dawdle(host);
      },
    }),
    peek,
    async read({ cache, host }, key, options) {
      const pair = [key, keys[Math.floor(random() * keys.length)]];
      const ends = pair.map((each) => source.beginRead(each, host.id));
      const values = random() < 0.9 ? [await cache.get(key, options)] : await cache.getMany(pair, options);
      for (const [index, value] of values.entries()) ends[index](value);
    },
    async write({ cache, host }, key, options) {
      const id = unique();
      if (keys.indexOf(key) % 2 === 0) {
        const list = await cache.update(key, (current) => `${current},${id}`, options);
        appended.push({ key, id });
        source.acknowledge(key, source.versionOf(list));
      } else if (random() < 0.85) {
        await cache.set(key, id, options);
        source.acknowledge(key, source.versionOf(id));
      } else {
        const before = source.row(key).version;
        await cache.delete(key, options);
        if (deletions.get(`${host.id} ${key}`) > before) source.supersede(key, before);
      }
    },
    check() {
      source.checkNeverBackwards();
      const lost = appended.find(({ key, id }) => !source.row(key).value.split(',').includes(id));
      if (lost) throw new Error(`lost update ${lost.id} of ${lost.key}`);
    },
  };
}

/**
 * The application changes the source itself, and then invalidates: by key, by tag, by namespace or everything. With `refills`,
 * it sometimes puts the source's value in the cache instead, which takes the write token.
 */
function cacheAside(world) {
  const { random, unique } = world;
  const { source, loaderFor } = withSource(world);
  const space = (node) => {
    node.space ??= inside(node.cache, world.namespaces);
    return node.space;
  };
  const failed = [];
  return {
    options: () => ({}),
    space,
    peek: (node, key) => source.beginRead(key, node.host.id)(space(node).getCached(key)),
    async read(node, key, options) {
      const end = source.beginRead(key, node.host.id);
      end(await space(node).getOrSet(key, loaderFor(node.host), { tags: [tagOf(key)], ...options }));
    },
    async write(node, key, options) {
      const [choice, cache] = [random(), space(node)];
      const refills = world.refills && choice < 0.25;
      const version = source.change(key, unique());
      try {
        if (refills) await cache.update(key, () => source.row(key).value, { tags: [tagOf(key)], ...options });
        else if (choice < 0.75) await cache.invalidate(key, options);
        else if (choice < 0.93) await cache.deleteByTag(tagOf(key), options);
        else await inside(node.cache, world.namespaces.slice(0, Math.floor(3 * random()))).clear(options);
      } catch (error) {
        if (!refills) failed.push({ node, key, version });
        throw error;
      }
      source.acknowledge(key, version);
    },
    /** An invalidation that failed is owed, and must have arrived by now if its node is still running. */
    owes: () => failed.some(({ node }) => node.running()),
    healed() {
      for (const { node, key, version } of failed) if (node.running()) source.acknowledge(key, version);
    },
    check() {},
  };
}

/**
 * Cache-aside, with tags that a load does not have from the start: one that only the value tells, and one that only some
 * readers name. Some values are of a type that the last release cannot decode.
 */
function lateTags(world) {
  const { random, unique } = world;
  const { source, loaderFor } = withSource(world);
  const space = (node) => {
    node.space ??= inside(node.cache, world.namespaces);
    return node.space;
  };
  /** By key: the oldest version that a reader which names the optional tag may be given. */
  const namedFloors = new Map();
  const tagsFor = (row) => [`row-${row.key}`];
  return {
    options: () => ({}),
    space,
    peek: (node, key) => source.beginRead(key, node.host.id)(space(node).getCached(key)?.text),
    async read(node, key, options) {
      const names = !node.old && random() < 0.4;
      const floor = (names && namedFloors.get(key)) || 0;
      const end = source.beginRead(key, node.host.id);
      const extra = !node.old && random() < 0.3 ? /extended/ : undefined;
      const load = async () => ({ key, text: await loaderFor(node.host)(key), extra });
      const tagging = node.old ? { tags: tagsFor({ key }) } : { tagsFor, tags: names ? [tagOf(key)] : undefined };
      const { text } = await space(node).getOrSet(key, load, { ...tagging, ...options });
      end(text);
      if (source.versionOf(text) < floor)
        throw new Error(`stale read of ${key} on ${node.host.id}, which named its tag`);
    },
    async write(node, key, options) {
      const version = source.change(key, unique());
      if (random() < 0.5) {
        await space(node).deleteByTag(tagOf(key), options);
        namedFloors.set(key, Math.max(version, namedFloors.get(key) ?? 0));
        await node.host.sleep(300 * random());
      }
      await space(node).deleteByTag(`row-${key}`, options);
      source.acknowledge(key, version);
    },
    check() {},
  };
}
