// Timed benchmarks measure the package as users get it. COVEY_BENCH=sources checks a benchmark without a build.
import type * as Node from '../src/entries/node.js';
import type * as Root from '../src/index.js';

const fromSources = process.env.COVEY_BENCH === 'sources';
const [root, node] = fromSources
  ? ['../src/index.js', '../src/entries/node.js']
  : ['../dist/index.js', '../dist/node.js'];

export const { createCache, memoryNetwork }: typeof Root = await import(root);
export const { hostFleet, tcpTransport }: typeof Node = await import(node);
