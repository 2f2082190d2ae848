import { type Attributes, type Tracer, trace } from '@opentelemetry/api';
import { checkMethods, checkOptions, invalid } from '../../../core/arguments.js';
import type { Keyspace, Loader } from '../../../token-owner/index.js';
import { checkAttributes, SCOPE } from './attributes.js';
import { Spans } from './spans.js';

export interface TraceOptions {
  /** Default: a tracer of the global provider. */
  tracer?: Tracer;
  /** Added to every span. */
  attributes?: Attributes;
  /** Records keys, tags, the names of locks and namespaces, and error messages, which quote them. Default false. */
  includeKeys?: boolean;
}

/** The operations of a cache or namespace, each in a span. A `get` or `getOrSet` that hits on this node makes none. */
export function traceCache<V>(cache: Keyspace<V>, options: TraceOptions = {}): Keyspace<V> {
  checkMethods('cache', cache, ['getOrSet', 'namespace', 'invalidate']);
  checkOptions('traceCache', options, ['tracer', 'attributes', 'includeKeys']);
  const { tracer = trace.getTracer(SCOPE), includeKeys = false } = options;
  checkMethods('tracer', tracer, ['startSpan']);
  if (typeof includeKeys !== 'boolean') throw invalid('includeKeys', 'true or false', includeKeys);
  return traced(cache, new Spans(tracer, checkAttributes(options.attributes), includeKeys));
}

function traced<V>(inner: Keyspace<V>, spans: Spans): Keyspace<V> {
  const getOrSet: Keyspace<V>['getOrSet'] = (key, load, options) =>
    spans.unlessImmediate('getOrSet', key, (inside) => {
      const tracedLoad: Loader<V> = (...args) => spans.around('load', key, () => load(...args), inside());
      return inner.getOrSet(key, typeof load === 'function' ? tracedLoad : load, options);
    });

  return {
    getOrSet,
    getCached: (key) => inner.getCached(key),
    get: (key, options) => spans.unlessImmediate('get', key, () => inner.get(key, options)),
    getMany: (...args) => spans.around('getMany', undefined, () => inner.getMany(...args)),
    has: (...args) => spans.around('has', args[0], () => inner.has(...args)),
    set: (...args) => spans.around('set', args[0], () => inner.set(...args)),
    setMany: (...args) => spans.around('setMany', undefined, () => inner.setMany(...args)),
    delete: (...args) => spans.around('delete', args[0], () => inner.delete(...args)),
    deleteMany: (...args) => spans.around('deleteMany', undefined, () => inner.deleteMany(...args)),
    invalidate: (...args) => spans.around('invalidate', args[0], () => inner.invalidate(...args)),
    deleteByTag: (...args) => spans.around('deleteByTag', args[0], () => inner.deleteByTag(...args)),
    clear: (...args) => spans.around('clear', undefined, () => inner.clear(...args)),
    update: (...args) => spans.around('update', args[0], () => inner.update(...args)),
    lock: (name, work, options) => spans.around('lock', name, () => inner.lock(name, work, options)),
    // `watch` gets no span, or each later call of the listener would appear to be part of it.
    watch: (...args) => inner.watch(...args),
    locate: (...args) => inner.locate(...args),
    namespace: (name, options) => traced(inner.namespace(name, options), spans.within(name)),
    wrap(work, options) {
      // Called only to check the arguments. The function that it returns would bypass the spans.
      inner.wrap(work, options);
      const { key, ...entry } = options;
      return async function (this: unknown, ...args) {
        const result = await getOrSet(key.apply(this, args), () => work.apply(this, args), entry);
        return result as Awaited<ReturnType<typeof work>>;
      };
    },
  };
}
