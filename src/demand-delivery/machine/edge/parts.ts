import { Step } from '../../../core/step.js';
import { Answers } from './answers.js';
import { CacheIndex } from './cache-index.js';
import { Generations } from './generations.js';
import { Hints } from './hints.js';
import { LookUps } from './look-ups.js';
import { Neighbours } from './neighbours.js';
import { OriginHealth } from './origin-health.js';
import type { EdgeStep } from './outputs.js';
import { Prefetcher } from './prefetcher.js';
import { Readiness } from './readiness.js';
import { Rechecks } from './rechecks.js';
import { Replica } from './replica.js';
import type { CheckedEdgeSettings } from './settings.js';
import { SourceSelector } from './source-selector.js';
import { VersionChecks } from './version-checks.js';

/** What an edge knows of the tree, its neighbours and its store. Fetches and reads are built on these. */
export interface EdgeParts {
  readonly settings: CheckedEdgeSettings;
  readonly step: EdgeStep;
  readonly replica: Replica;
  readonly readiness: Readiness;
  readonly neighbours: Neighbours;
  readonly hints: Hints;
  readonly index: CacheIndex;
  readonly selector: SourceSelector;
  readonly prefetcher: Prefetcher;
  readonly versionChecks: VersionChecks;
  readonly rechecks: Rechecks;
  readonly generations: Generations;
  readonly lookUps: LookUps;
  readonly answers: Answers;
  readonly health: OriginHealth;
}

export function edgeParts(settings: CheckedEdgeSettings): EdgeParts {
  const { id, directories, leaseMs } = settings;
  const step: EdgeStep = new Step();
  const replica = new Replica(step, directories, leaseMs);
  const neighbours = new Neighbours(step, settings, leaseMs);
  const hints = new Hints();
  const index = new CacheIndex(step, settings.maxBytes, () => neighbours.connected);
  const versionChecks = new VersionChecks(step, settings.mounts);
  const rechecks = new Rechecks(step, replica, leaseMs);
  const generations = new Generations({ step, index, neighbours, rechecks });
  const health = new OriginHealth();
  return {
    settings,
    step,
    replica,
    readiness: new Readiness(step, directories, settings.timeoutMs),
    neighbours,
    hints,
    index,
    selector: new SourceSelector(step, { id, leaseMs, hints, neighbours, replica }),
    prefetcher: new Prefetcher(step, settings.prefetch),
    versionChecks,
    rechecks,
    generations,
    lookUps: new LookUps(step, generations, versionChecks),
    answers: new Answers({ step, settings, replica, index, generations, health }),
    health,
  };
}
