export { type ObserveOptions, observeCache } from '../adapters/integrations/otel/metrics.js';
export { type TraceOptions, traceCache } from '../adapters/integrations/otel/traced-keyspace.js';
