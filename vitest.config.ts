import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const source = (path: string): string => fileURLToPath(new URL(`./src/${path}`, import.meta.url));

const SERVICES = 'test/services/**/*.test.ts';

/** These change their process for good: they turn on async hooks, load the package twice or replace the timers. */
const ISOLATED = [
  'test/**/call-context.test.ts',
  'test/adapters/integrations/otel/*.test.ts',
  'test/runners/*.test.ts',
];

export default defineConfig({
  resolve: {
    alias: [
      { find: /^covey-cache$/, replacement: source('index.ts') },
      { find: /^covey-cache\/(.+)$/, replacement: source('entries/$1.ts') },
      { find: '#sha256', replacement: source('core/sha256-node.ts') },
    ],
  },
  test: {
    testTimeout: 120_000,
    hookTimeout: 120_000,
    // The default leaves one core idle, which on two cores doubles the time.
    maxWorkers: '100%',
    projects: [
      {
        extends: true,
        // These files share a few processes, each of which loads and optimises the source only once.
        test: {
          name: 'unit',
          include: ['test/**/*.test.ts'],
          exclude: [SERVICES, ...ISOLATED],
          isolate: false,
          unstubEnvs: true,
        },
      },
      { extends: true, test: { name: 'isolated', include: ISOLATED } },
      { extends: true, test: { name: 'services', include: [SERVICES], fileParallelism: false } },
    ],
  },
});
