import { mkdir, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { parse, View } from 'vega';
import { compile, type TopLevelSpec } from 'vega-lite';

export interface Series {
  readonly name: string;
  readonly points: readonly (readonly [x: number, y: number])[];
}

export interface LinePlot {
  /** Where the SVG goes. Its folder is made if need be. */
  readonly file: string;
  readonly title: string;
  readonly xLabel: string;
  readonly yLabel: string;
  readonly series: readonly Series[];
  /** Default 'linear'. A linear y axis starts at zero. */
  readonly xScale?: 'linear' | 'log';
  readonly yScale?: 'linear' | 'log';
  /** Moments to mark on the x axis. They make it a wide plot of time, whose many points are not drawn singly. */
  readonly marks?: readonly { readonly x: number; readonly label: string }[];
}

type Layer = Extract<TopLevelSpec, { layer: unknown }>['layer'][number];

function marksAt(marks: NonNullable<LinePlot['marks']>): Layer[] {
  const data = { values: [...marks] };
  const x = { field: 'x', type: 'quantitative' } as const;
  return [
    { data, mark: { type: 'rule', strokeDash: [3, 3], color: 'grey' }, encoding: { x } },
    { data, mark: { type: 'text', align: 'left', dx: 2, y: -8 }, encoding: { x, text: { field: 'label' } } },
  ];
}

/** Draws a line per series. Their points differ in shape as well as in colour, so that they read in grey too. */
export async function plotLines(plot: LinePlot): Promise<void> {
  const { file, title, xLabel, yLabel, series, marks, xScale = 'linear', yScale = 'linear' } = plot;
  const scale = { domain: series.map(({ name }) => name) };
  const byName = { field: 'name', type: 'nominal', title: null, scale } as const;
  const encoding = {
    x: {
      field: 'x',
      type: 'quantitative',
      title: xLabel,
      scale: xScale === 'log' ? { type: xScale } : { zero: false },
    },
    y: { field: 'y', type: 'quantitative', title: yLabel, scale: { type: yScale } },
    color: byName,
  } as const;
  const spec: TopLevelSpec = {
    title,
    width: marks ? 860 : 520,
    height: 320,
    background: 'white',
    padding: 16,
    data: { values: series.flatMap(({ name, points }) => points.map(([x, y]) => ({ name, x, y }))) },
    layer: [
      { mark: { type: 'line', strokeWidth: marks ? 1.2 : 2 }, encoding },
      ...(marks
        ? marksAt(marks)
        : [
            {
              mark: { type: 'point', filled: true, size: 60, opacity: 1 },
              encoding: { ...encoding, shape: byName },
            } as const,
          ]),
    ],
    config: {
      axis: { labelFontSize: 12, titleFontSize: 13, tickCount: 8 },
      legend: { labelFontSize: 12, labelLimit: 320 },
      title: { fontSize: 15 },
    },
  };
  const svg = await new View(parse(compile(spec).spec), { renderer: 'none' }).toSVG();
  await mkdir(dirname(file), { recursive: true });
  await writeFile(file, `${svg}\n`);
}
