import { type Attributes, type Tracer, trace } from '@opentelemetry/api';
import { checkMethods, checkOptions, invalid } from '../../../core/arguments.js';
import type { Keyspace, Loader, LoadOptions } from '../../../token-owner/index.js';
import { NOTE_UNKEPT, type NotesUnkept } from '../../../token-owner/node/unkept.js';
import { wrapped } from '../../../token-owner/node/wrap.js';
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

function traced<V>(inner: Keyspace<V> & NotesUnkept, spans: Spans): Keyspace<V> & NotesUnkept {
  const getOrSet = ((key: string, load: Loader<V>, options?: LoadOptions<V>) =>
    spans.unlessImmediate('getOrSet', key, (inside) => {
      const tracedLoad: Loader<V> = (...args) => spans.around('load', key, () => load(...args), inside());
      return inner.getOrSet(key, typeof load === 'function' ? tracedLoad : load, options);
    })) as Keyspace<V>['getOrSet'];

  return {
    [NOTE_UNKEPT]: (tooLarge) => inner[NOTE_UNKEPT]?.(tooLarge),
    getOrSet,
    getCached: (key) => inner.getCached(key),
    get: (key, options) => spans.unlessImmediate('get', key, () => inner.get(key, options)),
    getEntry: (...args) => spans.around('getEntry', args[0], () => inner.getEntry(...args)),
    cachedKeys: () => inner.cachedKeys(),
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
      return wrapped({ getOrSet }, work, options);
    },
  };
}
