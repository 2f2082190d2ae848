/** Prints a Markdown table. Whole numbers get thousands separators, and others two decimals. */
export function printTable(
  title: string,
  header: readonly string[],
  rows: readonly (readonly (string | number)[])[],
): void {
  const format = (cell: string | number): string => {
    if (typeof cell === 'string') return cell;
    return Number.isInteger(cell) ? cell.toLocaleString('en-US') : cell.toFixed(2);
  };
  const lines = [header, ...rows.map((row) => row.map(format))];
  const widths = header.map((_, column) => Math.max(3, ...lines.map((line) => line[column]?.length ?? 0)));
  const render = (line: readonly string[]): string =>
    `| ${line.map((cell, i) => (i === 0 ? cell.padEnd(widths[i] ?? 0) : cell.padStart(widths[i] ?? 0))).join(' | ')} |`;
  const rule = widths.map((width, i) => '-'.repeat(width - 1) + (i === 0 ? '-' : ':'));
  console.log([title, '', render(header), render(rule), ...lines.slice(1).map(render), ''].join('\n'));
}

export function median(values: readonly number[]): number {
  const sorted = [...values].sort((a, b) => a - b);
  return ((sorted[(sorted.length - 1) >> 1] ?? Number.NaN) + (sorted[sorted.length >> 1] ?? Number.NaN)) / 2;
}
