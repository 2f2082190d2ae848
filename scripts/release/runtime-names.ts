// Lists the values that a built package gives to a running program.
import { run } from '../checks.js';
import { type Format, specifiersOf } from './entry-points.js';

/** Every exported value of the package in `root`, with its `typeof`. Plain Node loads them, as it does for users. */
export function runtimeNames(root: string, format: Format): string[] {
  const program = `(async () => {
    for (const specifier of ${JSON.stringify(specifiersOf(root))}) {
      for (const [name, value] of Object.entries(await ${format}(specifier))) {
        console.log(specifier + ': ' + typeof value + ' ' + name);
      }
    }
  })();`;
  return run(root, process.execPath, '--eval', program).split('\n').filter(Boolean);
}
