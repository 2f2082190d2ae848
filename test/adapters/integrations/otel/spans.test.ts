import { context, SpanStatusCode, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base';
import { createCache, memoryNetwork } from 'covey-cache';
import { traceCache } from 'covey-cache/otel';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';

const exporter = new InMemorySpanExporter();
const processor = new SimpleSpanProcessor(exporter);
const started = vi.spyOn(processor, 'onStart');
context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
trace.setGlobalTracerProvider(new BasicTracerProvider({ spanProcessors: [processor] }));
const tracer = trace.getTracer('test');
const spans = () => exporter.getFinishedSpans();

function forget() {
  const unended = started.mock.calls.length - spans().length;
  started.mockClear();
  exporter.reset();
  expect(unended).toBe(0);
}
afterEach(forget);

function ancestry(span) {
  const parent = spans().find((other) => other.spanContext().spanId === span.parentSpanContext?.spanId);
  return parent ? `${ancestry(parent)} > ${span.name}` : span.name;
}

const inSpan = (name, work) => tracer.startActiveSpan(name, (span) => work().finally(() => span.end()));

test("a loader runs in its caller's trace, even when a peer's message starts it", async () => {
  const network = memoryNetwork();
  const [a] = ['a', 'b'].map((id) => {
    const cache = createCache({ transport: network.transport(id), peers: ['a', 'b'] });
    onTestFinished(() => cache.close());
    return traceCache(cache);
  });
  const keys = [...'01234567'];
  const load = (key) => inSpan(`query ${key}`, async () => key);
  expect(await Promise.all(keys.map((key) => inSpan(`request ${key}`, () => a.getOrSet(key, load))))).toEqual(keys);
  const queries = spans().filter(({ name }) => name.startsWith('query'));
  expect(queries.map(ancestry).sort()).toEqual(
    keys.map((key) => `request ${key} > covey.getOrSet > covey.load > query ${key}`),
  );
});

test('a hit makes no span, and is counted once', async () => {
  const cache = createCache();
  await cache.set('k', 0);
  const traced = traceCache(cache);
  const wrapped = traced.wrap(() => 1, { key: () => 'k' });
  const values = [traced.getCached('k'), await traced.get('k'), await traced.getOrSet('k', () => 1), await wrapped()];
  expect(values).toEqual([0, 0, 0, 0]);
  expect(cache.stats().localHits).toBe(4);
  expect(started).not.toHaveBeenCalled();
});

test('a traced cache still refreshes ahead', async () => {
  let time = 0;
  const clock = { now: () => time, wallTime: () => 0, setTimer: () => () => {} };
  const traced = traceCache(createCache({ clock, ttlMs: 100, refreshAheadMs: 50 }));
  await traced.getOrSet('k', () => 'old');
  time = 60;
  expect(await traced.getOrSet('k', () => 'new')).toBe('old');
  await expect.poll(() => traced.getCached('k')).toBe('new');
  expect(spans().filter(({ name }) => name === 'covey.load')).toHaveLength(2);
});

test('every operation passes through, under its own name and without its key', async () => {
  const traced = traceCache(createCache(), { attributes: { cache: 'shop' } }).namespace('secret', { load: () => 7 });
  const calls = [
    ['get', ['secret'], 7],
    ['set', ['secret', 1, { tags: ['secret'] }], undefined],
    ['has', ['secret'], true],
    ['update', ['secret', (n) => n + 1], 2],
    ['getMany', [['secret']], [2]],
    ['deleteByTag', ['secret'], undefined],
    ['setMany', [[['secret', 3]]], undefined],
    ['invalidate', ['secret'], undefined],
    ['delete', ['secret'], undefined],
    ['deleteMany', [['secret']], undefined],
    ['clear', [], undefined],
    ['lock', ['secret', () => trace.getActiveSpan().name], 'covey.lock'],
  ];
  for (const [name, args, result] of calls) expect(await traced[name](...args)).toEqual(result);
  expect(await traced.wrap((n) => 2 * n, { key: (n) => `secret ${n}` })(4)).toBe(8);
  expect((await traced.locate('secret')).local).toBe('absent');
  const names = [...calls.map(([name]) => name), 'load', 'getOrSet'];
  expect(spans().map(({ name }) => name)).toEqual(names.map((name) => `covey.${name}`));
  expect(spans()[0].attributes).toEqual({ cache: 'shop', 'covey.found': true });
  expect(JSON.stringify(spans().map(({ attributes }) => attributes))).not.toContain('secret');
});

test('an error reaches the caller unchanged, and its message reaches the span only with includeKeys', async () => {
  const error = new RangeError('no row for ana');
  for (const includeKeys of [false, true]) {
    const traced = traceCache(createCache(), { includeKeys }).namespace('eu').namespace('users');
    await expect(traced.getOrSet('ana', () => Promise.reject(error))).rejects.toBe(error);
    const expected = {
      attributes: {
        'error.type': 'RangeError',
        ...(includeKeys && { 'covey.key': 'ana', 'covey.namespace': 'eu/users' }),
      },
      status: { code: SpanStatusCode.ERROR, ...(includeKeys && { message: error.message }) },
      events: [],
    };
    expect(spans().map(({ attributes, status, events }) => ({ attributes, status, events }))).toEqual([
      expected,
      expected,
    ]);
    forget();
  }
});

test('bad input gets a clear error', async () => {
  const traced = traceCache(createCache());
  await traced.set('k', 1);
  await expect(traced.getOrSet('k', 'nope')).rejects.toThrow(/load must be a function/);
  expect(spans().at(-1).attributes).toEqual({ 'error.type': 'INVALID_ARGUMENT' });
  await expect(traced.get('k', { signal: AbortSignal.abort('gone') })).rejects.toBe('gone');
  expect(() => traced.wrap(() => 1, {})).toThrow(/key must be a function/);
  expect(() => traceCache(new Map())).toThrow(/cache must be/);
  expect(() => traceCache(traced, { tracer: {} })).toThrow(/tracer must be/);
  expect(() => traceCache(traced, { includeKeys: 'no' })).toThrow(/includeKeys must be true or false/);
});
