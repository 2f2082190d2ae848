import { Step } from '../../../core/step.js';
import { CacheIndex } from './cache-index.js';
import { Hints } from './hints.js';
import { Neighbours } from './neighbours.js';
import type { EdgeStep } from './outputs.js';
import { Prefetcher } from './prefetcher.js';
import { Readiness } from './readiness.js';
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
}

export function edgeParts(settings: CheckedEdgeSettings): EdgeParts {
  const { id, directories, leaseMs } = settings;
  const step: EdgeStep = new Step();
  const replica = new Replica(step, directories, leaseMs);
  const neighbours = new Neighbours(step, settings, leaseMs);
  const hints = new Hints();
  return {
    settings,
    step,
    replica,
    readiness: new Readiness(step, directories, settings.timeoutMs),
    neighbours,
    hints,
    index: new CacheIndex(step, settings.maxBytes, () => neighbours.connected),
    selector: new SourceSelector(step, { id, leaseMs, hints, neighbours, replica }),
    prefetcher: new Prefetcher(step, settings.prefetch),
    versionChecks: new VersionChecks(step, settings.mounts),
  };
}
