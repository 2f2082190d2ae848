import { measureBundles, printBundles } from './bundles.js';
import { measureMisses, plotMisses, printMisses } from './misses.js';

const GIB = 1024 ** 3;

/** With no argument: the paper's experiment. With `bundles`: the memory that large bundles take. */
export async function run([part = 'misses']: string[]): Promise<void> {
  if (part === 'misses') {
    const results = [];
    for (const megabits of [Number.POSITIVE_INFINITY, 100]) {
      const result = await measureMisses({ sizesKb: [16, 180, 590, 1393], rounds: 25, megabits });
      printMisses(result);
      results.push(result);
    }
    await plotMisses(results);
  } else if (part === 'bundles') {
    const oneFile = await measureBundles({ files: 1, fileBytes: GIB });
    printBundles([oneFile, await measureBundles({ files: 50_000, fileBytes: 1024 })]);
  } else throw new Error('Usage: npm run bench -- miss-compensation [misses|bundles]');
}
