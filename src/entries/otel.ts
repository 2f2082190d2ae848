export { type ObserveOptions, observeCache } from '../adapters/otel/metrics.js';
export { type TraceOptions, traceCache } from '../adapters/otel/traced-keyspace.js';
