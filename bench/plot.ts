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
}

/** Draws a line per series. Their points differ in shape as well as in colour, so that they read in grey too. */
export async function plotLines(plot: LinePlot): Promise<void> {
  const { file, title, xLabel, yLabel, series, xScale = 'linear', yScale = 'linear' } = plot;
  const scale = { domain: series.map(({ name }) => name) };
  const byName = { field: 'name', type: 'nominal', title: null, scale } as const;
  const spec: TopLevelSpec = {
    title,
    width: 520,
    height: 320,
    background: 'white',
    padding: 16,
    data: { values: series.flatMap(({ name, points }) => points.map(([x, y]) => ({ name, x, y }))) },
    encoding: {
      x: {
        field: 'x',
        type: 'quantitative',
        title: xLabel,
        scale: xScale === 'log' ? { type: xScale } : { zero: false },
      },
      y: { field: 'y', type: 'quantitative', title: yLabel, scale: { type: yScale } },
      color: byName,
    },
    layer: [
      { mark: 'line' },
      { mark: { type: 'point', filled: true, size: 60, opacity: 1 }, encoding: { shape: byName } },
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
