// Makes a built file an eighth smaller. Every name stays, and every statement keeps its own line, so that a stack trace
// reads as it would from the source.
import ts from 'typescript';

/** At the start of a line: indentation, and after it perhaps a comment that fills the rest of its last line. */
const INDENTATION = /^( +)((?:\/\/.*|\/\*\*(?:[^*]|\*(?!\/))*\*\/)\n)?/gm;

/**
 * Drops indented comments, and indents with tabs. Comments at the margin stay: those are licences, and the bundler's
 * notes of which source file follows.
 */
export function compact(code: string): string {
  const templates = templateTextsIn(code);
  return code.replace(INDENTATION, (whole: string, spaces: string, comment: string | undefined, at: number) => {
    if (templates.some(({ pos, end }) => pos < at && at < end)) return whole;
    return comment === undefined ? '\t'.repeat(Math.ceil(spaces.length / 2)) : '';
  });
}

/** Where template literals have text. Spaces there, and what looks like a comment, belong to a string. */
function templateTextsIn(code: string): ts.TextRange[] {
  const file = ts.createSourceFile('built.js', code, ts.ScriptTarget.Latest);
  const ranges: ts.TextRange[] = [];
  const visit = (node: ts.Node): void => {
    if (ts.isTemplateLiteralToken(node)) ranges.push({ pos: node.getStart(file), end: node.end });
    ts.forEachChild(node, visit);
  };
  visit(file);
  return ranges;
}
