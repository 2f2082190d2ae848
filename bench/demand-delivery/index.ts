import { plotLines } from '../plot.js';
import { median, printTable } from '../table.js';
import { addedMemoryBytes, ROUTES, servingRates } from './large-files.js';
import { largeTree } from './large-tree.js';
import { type Log, readLog, syntheticLog } from './log.js';
import { distinctBytes, fullMirrors, type Outcome, replay, separateProxies } from './replay.js';

const MB = 1_000_000;
/** The room of each cache, as a share of the distinct bytes requested. At 1, nothing is ever evicted. */
const ROOMS = [1, 0.25, 0.1];

/** Usage: demand-delivery [LOG | memory | rate | tree] */
export async function run([argument]: string[]): Promise<void> {
  if (argument === 'memory') await reportMemory();
  else if (argument === 'rate') await reportRate();
  else if (argument === 'tree') await reportTree();
  else {
    await reportReplay(argument === undefined ? syntheticLog(10_000, 1000) : await readLog(argument));
    console.log('The other figures: npm run bench -- demand-delivery memory | rate | tree');
  }
}

async function reportReplay(log: Log): Promise<void> {
  const distinct = distinctBytes(log);
  const runs: { percent: number; edges: Outcome; proxies: Outcome }[] = [];
  for (const room of ROOMS) {
    const maxBytes = Math.ceil(room * distinct);
    runs.push({ percent: 100 * room, edges: await replay(log, maxBytes), proxies: separateProxies(log, maxBytes) });
  }
  const row = (name: string, { originBytes, diskBytes, peerShare }: Outcome, target = ''): (string | number)[] => [
    name,
    originBytes / MB,
    (originBytes / distinct).toFixed(3),
    target,
    diskBytes / MB,
    `${(100 * peerShare).toFixed(1)}%`,
  ];
  printTable(
    `Replay of ${log.name}: ${log.requests.length} requests for ${(distinct / MB).toFixed(1)} MB of distinct files`,
    ['Five of', 'Origin MB', '× distinct', 'Target', 'Disk MB', 'Fetches from another edge'],
    [
      row('Full mirrors', fullMirrors(log)),
      ...runs.flatMap(({ percent, edges, proxies }) => [
        row(`Separate proxies, room for ${percent}%`, proxies),
        row(`Edges, room for ${percent}%`, edges, percent === 100 ? '≤ 1.02' : ''),
      ]),
    ],
  );
  const series = (name: string, outcomeOf: (run: (typeof runs)[number]) => Outcome) => ({
    name,
    points: runs.map((run) => [run.percent, outcomeOf(run).originBytes / distinct] as const),
  });
  await plotLines({
    file: 'docs/plots/demand-delivery-origin-bytes.svg',
    title: 'Bytes taken from the origin by five machines',
    xLabel: 'Room in each cache (% of the distinct bytes)',
    yLabel: 'Origin bytes ÷ distinct bytes',
    series: [
      series('Full mirrors (need 100%)', () => fullMirrors(log)),
      series('Separate proxies', ({ proxies }) => proxies),
      series('DemandDelivery', ({ edges }) => edges),
    ],
  });
}

async function reportMemory(): Promise<void> {
  const rows: (string | number)[][] = [];
  for (const route of Object.keys(ROUTES) as (keyof typeof ROUTES)[]) {
    console.error(`${ROUTES[route]}: this can take a minute or two.`);
    const startedAt = performance.now();
    const addedBytes = await addedMemoryBytes(route, 2 ** 31);
    console.error(`  ${Math.round(addedBytes / MB)} MB, in ${Math.round((performance.now() - startedAt) / 1000)} s`);
    rows.push([ROUTES[route], addedBytes / MB, '< 150']);
  }
  printTable('A file of 2 GiB, through the HTTP front to curl', ['Route', 'Added resident MB', 'Target'], rows);
}

async function reportRate(): Promise<void> {
  const { nginx, edge } = await servingRates(100 * MB, 15);
  printTable(
    'A cached file of 100 MB, to curl on loopback',
    ['Server', 'MB/s', '× nginx', 'Target'],
    [
      ['nginx, with sendfile', Math.round(nginx / MB), 1, ''],
      ['Edge, disk store, HTTP front', Math.round(edge / MB), edge / nginx, '≥ 0.5'],
    ],
  );
}

async function reportTree(): Promise<void> {
  const small = await largeTree(1000);
  const large = await largeTree(1_000_000);
  const rounds: { smallMs: number; largeMs: number }[] = [];
  while (rounds.length < 15) rounds.push({ smallMs: await small.listMs(500), largeMs: await large.listMs(500) });
  const smallMs = median(rounds.map((round) => round.smallMs));
  const largeMs = median(rounds.map((round) => round.largeMs));
  printTable(
    `A tree of ${large.entries.toLocaleString('en-US')} entries`,
    ['Figure', 'Measured', 'Target'],
    [
      ['Bytes an entry, in the memory of the directory server', large.perEntry.server, '≤ 200'],
      ['Bytes an entry, in the memory of an edge', large.perEntry.edge, '≤ 200'],
      ['Bytes an entry, in the store', large.perEntry.stored, '≤ 200'],
      ['Bytes sent to an edge for one changed file', large.updateBytes, ''],
      ['µs to list a folder of 100 files', 1000 * largeMs, ''],
      [`The same in a tree of ${small.entries.toLocaleString('en-US')} entries`, 1000 * smallMs, ''],
      ['Ratio of the two', largeMs / smallMs, '≤ 2'],
    ],
  );
}
