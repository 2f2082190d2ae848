import { parseArgs } from 'node:util';
import type { PolicyName } from 'covey-cache';
import { printTable } from '../table.js';
import { runExperiment, type Setup } from './experiment.js';

const BASELINES = ['local-lru', 'n-chance', 'global-lru', 'priority-lru'] as const;

interface Cell extends Pick<Setup, 'sharing' | 'workingSet'> {
  /** Disk reads of the four baselines: in the paper's tables 1 and 2, and in a model with instant messages and exact ages. */
  readonly paper: readonly number[];
  readonly model: readonly number[];
  /** What one cache of the pooled size reads from cold. */
  readonly floor: number;
  /** The most that `adaptive` should read, where that is not 2% over the paper's best. */
  readonly goal?: number;
}

// biome-ignore format: a table
const CELLS: readonly Cell[] = [
  { sharing: 'same', workingSet: 8192, paper: [27017, 7967, 12332, 7804], model: [24510, 8035, 7988, 7788], floor: 8192 },
  { sharing: 'same', workingSet: 16384, paper: [91646, 23663, 37753, 18568], model: [88684, 21190, 25240, 15703], floor: 16384 },
  { sharing: 'same', workingSet: 24576, paper: [128140, 67844, 106417, 36488], model: [126228, 57833, 97287, 23721], floor: 24576 },
  { sharing: 'same', workingSet: 32768, paper: [155787, 128297, 165508, 65109], model: [149467, 115718, 158369, 54280], floor: 32768, goal: 48800 },
  { sharing: 'each', workingSet: 4096, paper: [39528, 17321, 16099, 15737], model: [31152, 17465, 16047, 15650], floor: 16384 },
  { sharing: 'each', workingSet: 6144, paper: [108060, 58811, 80606, 23763], model: [106924, 49858, 74565, 23664], floor: 24576 },
  { sharing: 'each', workingSet: 8192, paper: [144209, 122526, 150812, 53067], model: [139833, 110670, 146478, 43955], floor: 32768, goal: 39800 },
  { sharing: 'each', workingSet: 10240, paper: [191837, 169861, 196949, 116410], model: [188939, 159637, 193723, 107881], floor: 99583 },
];

/** `--policies a,b` runs only those, and `--scale 0.125` an eighth of the size, with the counts scaled back up. */
export async function run(args: string[]): Promise<void> {
  const { values } = parseArgs({
    args,
    options: { scale: { type: 'string', default: '1' }, policies: { type: 'string' } },
  });
  const scale = Number(values.scale);
  const policies = (values.policies?.split(',') ?? [...BASELINES, 'adaptive']) as PolicyName[];
  const baselineRows: (string | number)[][] = [];
  const adaptiveRows: (string | number)[][] = [];
  for (const cell of CELLS) {
    const name = `${cell.sharing} ${cell.workingSet.toLocaleString('en-US')}`;
    let baseHits: number | undefined;
    for (const policy of policies) {
      const result = await runExperiment({ ...cell, activeNodes: 4, scale }, { policy });
      const [loads, localHits] = [result.loads / scale, result.localHits / scale];
      console.error(`${name}, ${policy}: ${loads} loads, ${localHits} local hits`);
      if (policy === 'local-lru') baseHits = localHits;
      if (policy === 'adaptive') {
        const goal = cell.goal ?? Math.floor(1.02 * Math.min(...cell.paper));
        adaptiveRows.push([name, loads, goal, loads / cell.floor, localHits, baseHits ? localHits / baseHits : '']);
      } else {
        const column = BASELINES.indexOf(policy);
        const [paper = 0, model = 0] = [cell.paper[column], cell.model[column]];
        const [low, high] = [Math.min(paper, model), Math.max(paper, model)];
        const outside = loads > high ? loads / high - 1 : loads < low ? loads / low - 1 : 0;
        baselineRows.push([
          name,
          policy,
          loads,
          paper,
          model,
          outside === 0 ? 'within' : `${(100 * outside).toFixed(1)}%`,
        ]);
      }
    }
  }
  printTable(
    "The paper's policies: loads (target: within 15% of the range between the paper and the model)",
    ['Working set', 'Policy', 'Covey', 'Paper', 'Model', 'Off the range'],
    baselineRows,
  );
  printTable(
    'adaptive (targets: loads at most the goal and 1.15 times the floor; at least 0.90 of the local hits of local-lru)',
    ['Working set', 'Loads', 'Goal', 'Over floor', 'Local hits', 'Over local-lru'],
    adaptiveRows,
  );
}
