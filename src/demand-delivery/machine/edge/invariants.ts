import { InvariantCheck } from '../../../core/assert.js';
import type { Fetches } from './fetches.js';
import type { EdgeParts } from './parts.js';
import type { Reads } from './reads.js';

/** Has each part check its own rules, and checks those that join several. Returns how many conditions that took. */
export function checkEdge(parts: EdgeParts, fetches: Fetches, reads: Reads): number {
  const check = new InvariantCheck('DemandDelivery');
  const { replica, hints, index, selector } = parts;
  for (const part of [replica, hints, index, selector, fetches]) part.checkInvariants(check);
  for (const { id, want, phase, download, readers, prefetching } of fetches.all()) {
    download.checkInvariants(check);
    const isKept = phase === 'storing' || phase === 'committing';
    check.that(isKept === index.isReserved(id), 'a fetch has room in the store exactly while it stores', want.path);
    check.that(!isKept || want.whole, 'only whole files are stored', want.path);
    const isVerified = download.verified === download.info?.size;
    check.that(phase !== 'committing' || isVerified, 'a file is committed only when all of it is verified', want.path);
    const isWanted = isKept || readers.size > 0 || (phase === 'opening' && prefetching);
    check.that(isWanted, 'a fetch that stores nothing has a reader', want.path);
  }
  for (const read of reads.all()) {
    const { place, request } = read;
    read.checkInvariants(check);
    const isCounted = place !== undefined && (request.type === 'relay' || index.readersOf(place.id) > 0);
    check.that(isCounted, 'a read has a place, and the store knows that it is being read', request.path);
  }
  return check.count;
}
