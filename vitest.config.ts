import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const source = (path: string): string => fileURLToPath(new URL(`./src/${path}`, import.meta.url));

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
    projects: [
      { extends: true, test: { name: 'unit', include: ['test/**/*.test.ts'], exclude: ['test/services/**'] } },
      { extends: true, test: { name: 'services', include: ['test/services/**/*.test.ts'], fileParallelism: false } },
    ],
  },
});
