import { expect, test } from 'vitest';
import { collectBytes } from '../../src/core/bytes.js';
import { memoryStore } from '../../src/runtime/memory-store.js';
import { storeConformance } from '../../src/testing/store-conformance.js';

const pieces = (content) => (content instanceof Uint8Array ? [content] : content);

const flaws = {
  'reads back as it was written': (good) => ({
    read: async (key, options) => ((await good.read(key))?.size ? good.read(key, options) : undefined),
  }),
  'one reused buffer': (good) => ({
    write: async (key, content) => good.write(key, await collectBytes(pieces(content))),
  }),
  'shares no memory': (_, kept = new Map()) => ({
    write: async (key, content) => void kept.set(key, content),
    read: async (key) => ({ size: kept.get(key).length, body: [kept.get(key)] }),
  }),
  'a range excludes its end': (good) => ({
    read: (key, { start, end }) => good.read(key, { start, end: end === undefined ? end : end + 1 }),
  }),
  'any text is a key': (good) => ({
    write: (key, content) => good.write(key.normalize(), content),
    read: (key) => good.read(key.normalize()),
  }),
  'a deleted blob is gone': (good) => ({ delete: (key) => good.write(key, []) }),
  'each key with the prefix': (good) => ({ list: (prefix) => good.list(prefix.toLowerCase()) }),
  'shows nothing until': (good) => ({ write: (key, content) => good.delete(key).then(() => good.write(key, content)) }),
  'content that throws': (good) => ({ write: (key, content) => good.write(key, content).catch(() => {}) }),
  'an aborted call': (good) => ({ write: (key, content) => good.write(key, content) }),
  'as it was when the read began': (good) => ({
    read: async (key) => ({
      size: (await good.read(key)).size,
      body: (async function* () {
        yield* (await good.read(key)).body;
      })(),
    }),
  }),
  'may be given up': (good) => ({
    read: async (key) => {
      const { size, body } = await good.read(key);
      return { size, body: Object.assign(body, { return: () => Promise.reject(new Error('still busy')) }) };
    },
  }),
  'one wins whole': (good, shared = []) => ({
    async write(key, content) {
      for await (const chunk of pieces(content)) shared.push(chunk.slice());
      await good.write(key, shared);
    },
  }),
};

test.each(storeConformance(memoryStore).map(({ name }) => name))('a broken store fails: %s', async (name) => {
  const [, flaw] = Object.entries(flaws).find(([words]) => name.includes(words));
  const good = memoryStore();
  const rule = storeConformance(() => ({ ...good, ...flaw(good) })).find((candidate) => candidate.name === name);
  await expect(rule.run()).rejects.toThrow(/gave|lacks|should have|still busy|No write/);
});
