// Checks the layout: imports point down the layers and form no cycle, machines are synchronous, and the root entry point
// needs nothing of Node's.
// It takes the source folder as an optional argument.
import { readdirSync, readFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { join, posix } from 'node:path';
import ts from 'typescript';
import { BUNDLED, manifest, PROTOCOLS, ROOT } from './package-layout.js';

/** A folder may import from itself and from lower layers, but not from its neighbours. */
const LAYERS = [
  ['core'],
  ['link'],
  ['runtime'],
  PROTOCOLS,
  ['adapters'],
  ['testing'],
  ['cli'],
  ['index.ts'],
  ['entries'],
];
const IMPURE = [
  'Promise',
  'PromiseLike',
  'AbortSignal',
  'setTimeout',
  'setInterval',
  'setImmediate',
  'queueMicrotask',
  'Date.now',
  'performance.now',
  'Math.random',
];
const ROOT_PACKAGES = [...Object.keys(manifest.dependencies), ...BUNDLED, '#sha256'];

const folder = process.argv[2] ?? join(ROOT, 'src');
const files = readdirSync(folder, { recursive: true, encoding: 'utf8' })
  .map((file) => file.replaceAll('\\', '/'))
  .filter((file) => file.endsWith('.ts'))
  .sort();

/** Static, dynamic and type-only imports and re-exports alike. */
const imports = new Map(
  files.map((file) => {
    const { importedFiles } = ts.preProcessFile(readFileSync(join(folder, file), 'utf8'), true, true);
    return [file, importedFiles.map(({ fileName }) => fileName)];
  }),
);

const areaOf = (file: string): string => file.split('/')[0] ?? '';
const layerOf = (file: string): number => LAYERS.findIndex((areas) => areas.includes(areaOf(file)));
const isFrom = (specifier: string, name: string): boolean => specifier === name || specifier.startsWith(`${name}/`);

function targetOf(file: string, specifier: string): string | undefined {
  return specifier.startsWith('.') ? posix.join(posix.dirname(file), specifier).replace(/\.js$/, '.ts') : undefined;
}

function targetsOf(file: string): string[] {
  return [...new Set(imports.get(file)?.flatMap((specifier) => targetOf(file, specifier) ?? []))].filter((target) =>
    imports.has(target),
  );
}

function* directionProblems(): Generator<string> {
  for (const [file, specifiers] of imports) {
    if (layerOf(file) === -1) {
      yield `${file} is in no known layer.`;
      continue;
    }
    for (const specifier of specifiers) {
      if (isFrom(specifier, manifest.name)) yield `${file} imports the package by name. Use a relative path.`;
      const target = targetOf(file, specifier);
      if (target === undefined) continue;
      if (!imports.has(target)) yield `${file} imports ${specifier}, which is not among the sources.`;
      else if (areaOf(target) !== areaOf(file) && layerOf(target) >= layerOf(file)) {
        yield `${file} imports ${target}, but ${areaOf(target)} is not below ${areaOf(file)}.`;
      }
    }
  }
}

function* rootProblems(): Generator<string> {
  const ways = new Map([['index.ts', 'index.ts']]);
  for (const [file, way] of ways) {
    for (const specifier of imports.get(file) ?? []) {
      const target = targetOf(file, specifier);
      if (target !== undefined) {
        if (!ways.has(target)) ways.set(target, `${way} → ${target}`);
      } else if (isBuiltin(specifier)) yield `${way} imports ${specifier}, which browsers lack.`;
      else if (!ROOT_PACKAGES.some((name) => isFrom(specifier, name))) {
        yield `${way} imports ${specifier}, which is not installed with the package.`;
      }
    }
  }
}

/** Depth first. Type-only imports count too: a reader has to follow them just the same. */
function* cycleProblems(): Generator<string> {
  const done = new Set<string>();
  function* visit(file: string, path: readonly string[]): Generator<string> {
    if (path.includes(file)) yield `${[...path.slice(path.indexOf(file)), file].join(' → ')} is an import cycle.`;
    if (path.includes(file) || done.has(file)) return;
    for (const target of targetsOf(file)) yield* visit(target, [...path, file]);
    done.add(file);
  }
  for (const file of files) yield* visit(file, []);
}

const partOf = (file: string): string | undefined =>
  PROTOCOLS.includes(areaOf(file)) ? file.split('/')[1] : undefined;

/** The first thing in a file that a pure state machine may not use. */
function impurityIn(file: string): string | undefined {
  const visit = (node: ts.Node): string | undefined => {
    if (node.kind === ts.SyntaxKind.AsyncKeyword) return 'async';
    const named = ts.isIdentifier(node) || ts.isPropertyAccessExpression(node);
    return named && IMPURE.includes(node.getText()) ? node.getText() : ts.forEachChild(node, visit);
  };
  return visit(ts.createSourceFile(file, readFileSync(join(folder, file), 'utf8'), ts.ScriptTarget.Latest, true));
}

/** Holds machine/, and each file of its protocol that it reaches, to being synchronous and apart from the runtime. */
function* machineProblems(): Generator<string> {
  const reached = new Set(files.filter((file) => partOf(file) === 'machine'));
  for (const file of reached) {
    const impurity = impurityIn(file);
    if (impurity) yield `${file} is part of a machine, but uses ${impurity}.`;
    for (const target of targetsOf(file)) {
      if (areaOf(target) === 'runtime' || partOf(target) === 'node')
        yield `${file} is part of a machine, but imports ${target}.`;
      else if (areaOf(target) === areaOf(file)) reached.add(target);
    }
  }
}

const problems = [...directionProblems(), ...cycleProblems(), ...machineProblems(), ...rootProblems()];
if (problems.length === 0) console.log(`The imports of ${files.length} files point down.`);
for (const problem of problems) console.error(problem);
process.exitCode = problems.length === 0 ? 0 : 1;
