// Lists what the type declarations of a built package offer to a program.
import { join } from 'node:path';
import ts from 'typescript';
import { compilerOptionsOf } from '../compile.js';
import { type Format, specifiersOf } from './entry-points.js';

/** Every exported value and type of the package in `root`, and their public members, inherited ones included. */
export function declaredNames(root: string, format: Format): string[] {
  // Without `paths`, the package's own name resolves through its `exports`, as it does for users.
  const options = { ...compilerOptionsOf(root), paths: undefined };
  const mode = format === 'import' ? ts.ModuleKind.ESNext : ts.ModuleKind.CommonJS;
  const entries = specifiersOf(root).map((specifier) => {
    const found = ts.resolveModuleName(specifier, join(root, 'user.ts'), options, ts.sys, undefined, undefined, mode);
    if (!found.resolvedModule) throw new Error(`${specifier} has no types for ${format} in ${root}.`);
    return { specifier, file: found.resolvedModule.resolvedFileName };
  });
  const program = ts.createProgram(
    entries.map(({ file }) => file),
    options,
  );
  const checker = program.getTypeChecker();
  return entries.flatMap(({ specifier, file }) => {
    const source = program.getSourceFile(file);
    const module = source && checker.getSymbolAtLocation(source);
    if (!module) throw new Error(`${file} declares no module.`);
    const names = checker.getExportsOfModule(module).flatMap((exported) => namesOf(checker, exported));
    return names.map((name) => `${specifier}: ${name}`);
  });
}

/** A class is both: its static members belong to the value, and those of its instances to the type. */
function namesOf(checker: ts.TypeChecker, exported: ts.Symbol): string[] {
  const symbol = exported.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(exported) : exported;
  const withMembers = (name: string, type: ts.Type): string[] => [
    name,
    ...publicMembers(checker, type).map((member) => `${name}.${member}`),
  ];
  const names: string[] = [];
  if (symbol.flags & ts.SymbolFlags.Value)
    names.push(...withMembers(`value ${exported.name}`, checker.getTypeOfSymbol(symbol)));
  if (symbol.flags & ts.SymbolFlags.Type)
    names.push(...withMembers(`type ${exported.name}`, checker.getDeclaredTypeOfSymbol(symbol)));
  return names;
}

/** For a union, the members of any of its alternatives. */
function publicMembers(checker: ts.TypeChecker, type: ts.Type): string[] {
  if (type.isUnion()) return [...new Set(type.types.flatMap((alternative) => publicMembers(checker, alternative)))];
  if (!(type.flags & ts.TypeFlags.StructuredType)) return [];
  return checker
    .getPropertiesOfType(type)
    .filter(({ valueDeclaration }) => !valueDeclaration || isPublic(valueDeclaration))
    .map((member) => checker.symbolToString(member));
}

function isPublic(declaration: ts.Declaration): boolean {
  const name = ts.getNameOfDeclaration(declaration);
  if (name && ts.isPrivateIdentifier(name)) return false;
  return !(ts.getCombinedModifierFlags(declaration) & ts.ModifierFlags.NonPublicAccessibilityModifier);
}
