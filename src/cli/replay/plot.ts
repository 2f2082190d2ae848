import { access, constants, open, stat, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { errnoOf } from '../../adapters/shared/file-system/errno.js';
import { CoveyError, reasonOf } from '../../core/errors.js';
import { counted, formatCount } from './numbers.js';
import { type Result, separateLabel } from './result.js';

const WIDTH = 720;
const HEIGHT = 440;
/** The edges of the area that holds the lines. */
const AREA = { left: 90, right: 690, top: 104, bottom: 376 };
/** Keeps the first and last points off the edges of that area. */
const INSET = 24;
const CHARACTER_WIDTH = 7.5;
const MAX_NAME_LENGTH = 48;

interface Series {
  readonly label: string;
  readonly colour: string;
  /** Lines differ in dashes and dots too, so that they can be told apart without colour and where they coincide. */
  readonly dashes: string;
  readonly radius: number;
  loads(result: Result): number;
}

/** Fails before a long replay, and not after it. It also keeps a slip of the hand from replacing a log with a plot. */
export async function checkPlotFile(path: string): Promise<void> {
  const refuse = (problem: string): CoveyError => new CoveyError('INVALID_ARGUMENT', `--plot ${path} ${problem}.`);
  if (path === '-' || /\.(png|jpe?g|pdf)$/i.test(path)) throw refuse('must name a file for SVG, such as loads.svg');
  const existing = await stat(path).catch(() => undefined);
  if (existing?.isDirectory()) throw refuse('is a folder. Name a file in it');
  await access(existing ? path : dirname(path), constants.W_OK).catch((error) => {
    throw refuse(
      errnoOf(error) === 'ENOENT' ? 'is in a folder that does not exist' : `cannot be written: ${reasonOf(error)}`,
    );
  });
  if (!existing?.isFile() || existing.size === 0 || /\.svg$/i.test(path)) return;
  const file = await open(path);
  const { buffer } = await file.read(Buffer.alloc(4), 0, 4, 0).finally(() => file.close());
  if (buffer.toString() !== '<svg') throw refuse('would replace a file that is not SVG. Choose another name');
}

export function writePlot(path: string, results: readonly Result[], name: string): Promise<void> {
  return writeFile(path, drawPlot(results, name));
}

/** Draws loads against entries, on a logarithmic axis. `results` are in rising order of size. */
export function drawPlot(results: readonly Result[], name: string): string {
  const [first, last] = [results[0], results.at(-1)];
  if (!first || !last) throw new RangeError('There is no result to plot.');
  const series = seriesOf(first.nodes);
  const highest = Math.max(1, ...results.flatMap((result) => series.map(({ loads }) => loads(result))));
  const step = roundStep(highest / 5);
  const steps = Math.ceil(highest / step);
  const span = Math.log(last.entries / first.entries);
  const x = ({ entries }: Result): number =>
    Math.round(
      AREA.left +
        INSET +
        (AREA.right - AREA.left - 2 * INSET) * (span ? Math.log(entries / first.entries) / span : 0.5),
    );
  const y = (loads: number): number => Math.round(AREA.bottom - ((AREA.bottom - AREA.top) * loads) / (steps * step));

  const title = `Loads from the source: ${name.length > MAX_NAME_LENGTH ? `${name.slice(0, MAX_NAME_LENGTH)}…` : name}`;
  const traffic = `${counted(first.requests - first.writes, 'read')} and ${counted(first.writes, 'write')}`;
  const middle = (AREA.top + AREA.bottom) / 2;
  return `${[
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${HEIGHT}" viewBox="0 0 ${WIDTH} ${HEIGHT}" role="img" font-family="sans-serif" font-size="13" fill="#222">`,
    `<title>${escaped(title)}</title>`,
    `<rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>`,
    text(AREA.left, 30, title, 'font-size="16" font-weight="bold"'),
    text(AREA.left, 51, `${traffic} on ${counted(first.nodes, 'node')}. Lower is better.`, 'fill="#555"'),
    ...Array.from({ length: steps + 1 }, (_, i) => [
      `<path d="M${AREA.left} ${y(i * step)}H${AREA.right}" stroke="${i === 0 ? '#222' : '#e3e3e3'}"/>`,
      text(AREA.left - 8, y(i * step) + 4, formatCount(i * step), 'text-anchor="end"'),
    ]).flat(),
    text(16, middle, 'Loads', `text-anchor="middle" transform="rotate(-90 16 ${middle})"`),
    ...sizeAxis(results, x),
    ...series.flatMap((each) =>
      line(
        each,
        results.map((result) => [x(result), y(each.loads(result))]),
      ),
    ),
    ...legend(series),
    '</svg>',
  ].join('\n')}\n`;
}

/** In the order of drawing, so that Covey's line lies on top. */
function seriesOf(nodes: number): Series[] {
  return [
    {
      label: separateLabel(nodes),
      colour: '#d55e00',
      dashes: '8 4',
      radius: 6,
      loads: (result) => result.separateLrus.loads,
    },
    { label: 'One pooled LRU', colour: '#777', dashes: '2 4', radius: 4.5, loads: (result) => result.pooledLruLoads },
    { label: 'Covey', colour: '#0072b2', dashes: 'none', radius: 3, loads: (result) => result.loads },
  ];
}

function sizeAxis(results: readonly Result[], x: (result: Result) => number): string[] {
  let freeFrom = 0;
  const marks = results.flatMap((result) => {
    const label = formatCount(result.entries);
    const tick = `<path d="M${x(result)} ${AREA.bottom}v5" stroke="#222"/>`;
    const half = (label.length * CHARACTER_WIDTH) / 2 + 3;
    if (x(result) - half < freeFrom) return [tick];
    freeFrom = x(result) + half;
    return [tick, text(x(result), AREA.bottom + 20, label, 'text-anchor="middle"')];
  });
  const caption = `Entries in each node${results.length > 2 ? ' (log scale)' : ''}`;
  return [...marks, text((AREA.left + AREA.right) / 2, AREA.bottom + 46, caption, 'text-anchor="middle"')];
}

function legend(series: readonly Series[]): string[] {
  let left = AREA.left;
  return [...series].reverse().flatMap((each) => {
    const [start, y] = [left, 78];
    left += 64 + each.label.length * CHARACTER_WIDTH;
    return [
      ...line(
        each,
        [
          [start, y],
          [start + 36, y],
        ],
        [[start + 18, y]],
      ),
      text(start + 42, y + 4, each.label),
    ];
  });
}

function line({ colour, dashes, radius }: Series, points: readonly number[][], dots = points): string[] {
  return [
    `<polyline points="${points.join(' ')}" fill="none" stroke="${colour}" stroke-width="2" stroke-dasharray="${dashes}"/>`,
    ...dots.map(([x, y]) => `<circle cx="${x}" cy="${y}" r="${radius}" fill="${colour}"/>`),
  ];
}

function text(x: number, y: number, content: string, attributes = ''): string {
  return `<text x="${x}" y="${y}" ${attributes}>${escaped(content)}</text>`;
}

/** A file's name may hold markup, or control characters, which XML cannot hold at all. */
function escaped(content: string): string {
  return content
    .replace(/[<>&]/g, (sign) => `&#${sign.charCodeAt(0)};`)
    .replace(/[\p{Cc}\p{Cs}\ufffe\uffff]/gu, '\ufffd');
}

/** The least of 1, 2, 5, 10, 20 and so on that is at least `rough`. */
function roundStep(rough: number): number {
  const power = 10 ** Math.max(0, Math.floor(Math.log10(rough)));
  return power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
}
