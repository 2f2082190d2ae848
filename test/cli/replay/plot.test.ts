import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { checkPlotFile, drawPlot } from '../../../src/cli/replay/plot.js';
import { Recording } from '../../../src/cli/replay/recording.js';
import { scratchFolder } from '../../support/scratch.js';

const result = (entries, loads, separate, pooledLruLoads) => ({
  ...{ nodes: 4, requests: 1000, writes: 0, entries, loads, pooledLruLoads },
  separateLrus: { loads: separate },
});

test('each series lies at its loads, on a logarithmic axis of sizes', () => {
  const svg = drawPlot([result(10, 500, 1000, 250), result(100, 250, 500, 0), result(1000, 0, 0, 0)], 'log');
  const lines = [...svg.matchAll(/<polyline points="([^"]+)"/g)].map(([, points]) => points);
  expect(lines.slice(0, 3)).toEqual(['114,104 390,240 666,376', '114,308 390,376 666,376', '114,240 390,308 666,376']);
  for (const label of ['Covey', '4 separate LRUs', 'One pooled LRU']) expect(svg).toContain(`>${label}<`);
});

test("one size with no loads is drawn, and a file's name stays text", () => {
  const svg = drawPlot([result(10, 0, 0, 0)], '<script>&\x01');
  expect(svg).toContain('&#60;script&#62;&#38;\ufffd');
  expect(svg).not.toMatch(/NaN|Infinity|<script/);
});

test('a plot replaces only a plot, and a bad place is refused beforehand', async () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, 'log'), 'GET /a');
  writeFileSync(join(folder, 'plot'), drawPlot([result(10, 0, 0, 0)], 'log'));
  await expect(checkPlotFile(join(folder, 'plot'))).resolves.toBeUndefined();
  await expect(checkPlotFile(join(folder, 'log'))).rejects.toThrow(/not SVG/);
  await expect(checkPlotFile(join(folder, 'no', 'a.svg'))).rejects.toThrow(/folder that does not exist/);
  await expect(checkPlotFile(folder)).rejects.toThrow(/is a folder/);
});

test('a recording gives each later size the requests that the first took', async () => {
  const requests = Array.from({ length: 10_000 }, (_, i) => ({ type: i % 7 ? 'read' : 'write', key: `é\n${i}` }));
  await using recording = await Recording.open();
  for await (const request of recording.record(requests)) if (request === requests[8999]) break;
  for (let size = 0; size < 2; size++) {
    const played = [];
    for await (const request of recording.play()) played.push(request);
    expect(played).toEqual(requests.slice(0, 9000));
  }
});
