// Compares the built types of each entry point with its report in api/. With --update, rewrites the reports.
import { mkdirSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import {
  CompilerState,
  Extractor,
  ExtractorConfig,
  ExtractorLogLevel,
  type ExtractorMessage,
} from '@microsoft/api-extractor';
import { ENTRY_POINTS, exists, ROOT } from './package-layout.js';

const { update = false } = parseArgs({ options: { update: { type: 'boolean' } } }).values;
const configPath = join(ROOT, 'api-extractor.json');
const typesOf = (name: string): string => join(ROOT, `dist/${name}.d.ts`);

function configFor(name: string): ExtractorConfig {
  const base = ExtractorConfig.loadFile(configPath);
  return ExtractorConfig.prepare({
    configObject: {
      ...base,
      mainEntryPointFilePath: typesOf(name),
      apiReport: { ...base.apiReport, enabled: true, reportFileName: name },
    },
    configObjectFullPath: configPath,
    packageJsonFullPath: join(ROOT, 'package.json'),
  });
}

/** A type that a public one mentions must be exported: by the same entry point, or by the root. */
function isExportedByRoot({ messageId, text }: ExtractorMessage): boolean {
  // The extractor adds a number to a name that a global has too, such as `Cache`.
  const name = messageId === 'ae-forgotten-export' ? /"(\w+?)(_\d+)?"/.exec(text)?.[1] : undefined;
  return (
    name !== undefined &&
    new RegExp(`^export (\\w+ |\\{ \\w+ as )+${name}\\b`, 'm').test(
      readFileSync(join(ROOT, 'api/index.api.md'), 'utf8'),
    )
  );
}

/** Leaves only warnings and errors to be printed. */
function filter(entryPoint: string, message: ExtractorMessage): void {
  if (message.logLevel === 'info') message.handled = true;
  if (entryPoint !== 'index' && isExportedByRoot(message)) message.logLevel = ExtractorLogLevel.None;
}

const names = ENTRY_POINTS.map(({ name }) => name);
const built = names.filter((name) => exists(`dist/${name}.d.cts`));
const problems = names
  .filter((name) => !built.includes(name))
  .map((name) => `dist/${name}.d.cts is missing. Run npm run build.`);

mkdirSync(join(ROOT, 'api'), { recursive: true });
let compilerState: CompilerState | undefined;
for (const name of built) {
  const config = configFor(name);
  compilerState ??= CompilerState.create(config, { additionalEntryPoints: built.map(typesOf) });
  const result = Extractor.invoke(config, {
    localBuild: update,
    compilerState,
    printApiReportDiff: !update,
    messageCallback: (message) => filter(name, message),
  });
  if (result.succeeded) continue;
  const differs = result.apiReportChanged && !update;
  const fix = 'If the change is meant, run npm run check:api -- --update';
  problems.push(differs ? `api/${name}.api.md is out of date. ${fix}` : `The types of ${name} have the faults above.`);
}

for (const file of readdirSync(join(ROOT, 'api'))) {
  if (!file.endsWith('.api.md') || names.includes(file.replace('.api.md', ''))) continue;
  if (update) rmSync(join(ROOT, 'api', file));
  else problems.push(`api/${file} reports on an entry point that the package no longer exports.`);
}

if (problems.length === 0) console.log(`${names.length} API reports are up to date.`);
for (const problem of problems) console.error(problem);
process.exitCode = problems.length === 0 ? 0 : 1;
