// Type-checks code that need not be on disk, such as the blocks of a page.
import { dirname, join, resolve } from 'node:path';
import ts from 'typescript';

export interface Snippet {
  /** The relative file name under which the code is compiled, and by which other snippets import it. */
  readonly file: string;
  /** The file that the code comes from, for error messages. */
  readonly path: string;
  /** The line of `path` at which the code starts. */
  readonly line: number;
  readonly code: string;
}

/** The compiler options of the tsconfig.json in `root`. */
export function compilerOptionsOf(root: string): ts.CompilerOptions {
  const { config, error } = ts.readConfigFile(join(root, 'tsconfig.json'), ts.sys.readFile);
  if (error) throw new Error(ts.flattenDiagnosticMessageText(error.messageText, ' '));
  return ts.parseJsonConfigFileContent(config, ts.sys, resolve(root)).options;
}

/** Compiles the snippets as if they were files in `folder`, and gives each error as `path:line: message`. */
export function compileErrors(snippets: readonly Snippet[], folder: string, options: ts.CompilerOptions): string[] {
  const files = new Map(snippets.map((snippet) => [resolve(folder, snippet.file), snippet]));
  const folders = new Set([...files.keys()].map((file) => dirname(file)));
  const host = ts.createCompilerHost(options);
  host.readFile = (file) => files.get(resolve(file))?.code ?? ts.sys.readFile(file);
  host.fileExists = (file) => files.has(resolve(file)) || ts.sys.fileExists(file);
  host.directoryExists = (name) => folders.has(resolve(name)) || ts.sys.directoryExists(name);
  const program = ts.createProgram([...files.keys()], options, host);
  return [...files].flatMap(([file, { path, line }]) => {
    const source = program.getSourceFile(file);
    if (!source) return [`${path}:${line}: The compiler did not read this code.`];
    return [...program.getSyntacticDiagnostics(source), ...program.getSemanticDiagnostics(source)].map((error) => {
      const place = `${path}:${line + source.getLineAndCharacterOfPosition(error.start ?? 0).line}`;
      return `${place}: ${ts.flattenDiagnosticMessageText(error.messageText, ' ')}`;
    });
  });
}
