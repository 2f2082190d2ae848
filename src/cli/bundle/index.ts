import { parseArgs } from 'node:util';
import { CoveyError, show } from '../../core/errors.js';
import { checkPath } from '../../core/paths.js';
import { exportBundle, importBundle, listBundle } from './commands.js';

const HELP = `Usage: covey bundle export --store FOLDER --out FILE PATH...
       covey bundle import --store FOLDER [--max-bytes N] FILE
       covey bundle list FILE

Carries an offline cache's clean files to another cache as a tar archive.
No origin is contacted. Stop the program that uses the store first.

  export   Writes the cached files at and below each PATH, such as /docs
  import   Adds a bundle's files to the store, which is made if it is missing
  list     Checks the whole bundle, and prints each file's size and path

  --store FOLDER   The folder that the cache gives to diskStore
  --out FILE       Replaced only once the bundle is complete
  --max-bytes N    The cache's maxBytes (default: no limit)
  --quiet          No progress, and no word of files that are passed over

FILE may be - for standard input or output.

Example:
  covey bundle export --store ./cache --out docs.tar /docs
  covey bundle import --store ./other-cache docs.tar`;

const OPTIONS = {
  store: { type: 'string' },
  out: { type: 'string', short: 'o' },
  'max-bytes': { type: 'string' },
  quiet: { type: 'boolean', short: 'q' },
  help: { type: 'boolean', short: 'h' },
} as const;

const OPTIONS_OF = new Map([
  ['export', ['store', 'out', 'quiet']],
  ['import', ['store', 'max-bytes', 'quiet']],
  ['list', ['quiet']],
]);

export async function run(args: string[]): Promise<number> {
  const { values, positionals } = parseArgs({ args, options: OPTIONS, allowPositionals: true });
  const [action = '', ...operands] = positionals;
  if (values.help) {
    console.log(HELP);
    return 0;
  }
  const known = OPTIONS_OF.get(action);
  if (!known) throw mistake(`bundle takes export, import or list${action && `, not ${show(action)}`}`);
  const stray = Object.keys(values).find((option) => !known.includes(option));
  if (stray) throw mistake(`bundle ${action} has no option --${stray}`);
  const required = (option: 'store' | 'out'): string => {
    if (!values[option]) throw mistake(`bundle ${action} needs --${option}`);
    return values[option];
  };
  const quiet = values.quiet === true;

  if (action === 'export') {
    if (operands.length === 0) throw mistake('bundle export needs a PATH, such as /');
    const paths = operands.map((path) => checkPath(path, 'PATH'));
    await exportBundle({ folder: required('store'), file: required('out'), paths, quiet });
    return 0;
  }
  const [file] = operands;
  if (!file || operands.length > 1) throw mistake(`bundle ${action} takes one FILE`);
  if (action === 'list') await listBundle({ file, quiet });
  else await importBundle({ folder: required('store'), file, maxBytes: parseBytes(values['max-bytes']), quiet });
  return 0;
}

function parseBytes(text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  if (!/^[1-9]\d{0,14}$/.test(text)) throw mistake(`--max-bytes must be a number of bytes, not ${show(text)}`);
  return Number(text);
}

function mistake(text: string): CoveyError {
  return new CoveyError('INVALID_ARGUMENT', `${text}. See covey bundle --help.`);
}
