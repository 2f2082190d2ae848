// Checks today's build against the last release: programs written for it keep working, what it stored opens whole, and
// the two work in one fleet.
import { check } from './checks.js';
import { ROOT } from './package-layout.js';
import { buildRelease, RELEASE_COMMIT } from './release/build.js';
import { declaredNames } from './release/declared-names.js';
import { expectNoneLost } from './release/lost-names.js';
import {
  checkMixedFleetCaches,
  checkMixedFleetUnderFaults,
  checkMixedSitesUnderFaults,
  checkSecretsBesideRelease,
  checkStalledJoinerOfRelease,
} from './release/mixed-fleet.js';
import { checkMixedMirror } from './release/mixed-mirror.js';
import { checkPrograms } from './release/programs.js';
import { runtimeNames } from './release/runtime-names.js';
import { blobs } from './release/stored/blobs.js';
import { bundle } from './release/stored/bundle.js';
import { directoryServer, edge } from './release/stored/demand-delivery.js';
import { fileClient, siteServer } from './release/stored/final-writer.js';
import { membershipRecord } from './release/stored/membership-record.js';
import { offlineCache } from './release/stored/offline-cache.js';
import { checkStored } from './release/stored/scenario.js';
import { buildToday } from './release/today.js';

const STORED = [blobs, fileClient, siteServer, edge, directoryServer, offlineCache, bundle, membershipRecord];

if (
  (await check(`release ${RELEASE_COMMIT} builds`, buildRelease)) &&
  (await check("today's source builds", buildToday))
) {
  const release = buildRelease();
  for (const format of ['import', 'require'] as const) {
    await check(`${format}: every name and member is still declared`, () =>
      expectNoneLost(declaredNames(release, format), declaredNames(ROOT, format)),
    );
    await check(`${format}: every value is still there at run time`, () =>
      expectNoneLost(runtimeNames(release, format), runtimeNames(ROOT, format)),
    );
  }
  await check("the release's examples and docs compile", () => checkPrograms(release, ROOT));
  for (const scenario of STORED)
    await check(`${scenario.name} opens whole`, () => checkStored(scenario, release, ROOT));
  await check('a fleet of both builds caches', () => checkMixedFleetCaches(release, ROOT));
  await check('a mirror of both builds shares its files', () => checkMixedMirror(release, ROOT));
  await check('a second secret works beside the release', () => checkSecretsBesideRelease(release, ROOT));
  await check('a stalled joiner removes no quiet member', () => checkStalledJoinerOfRelease(release, ROOT));
  await check('a fleet of both builds is never stale under faults', () => checkMixedFleetUnderFaults(release));
  await check('sites of both builds lose no file under faults', () => checkMixedSitesUnderFaults(release));
}
// A check that failed midway may have left nodes running, which would keep the process alive.
process.exit();
