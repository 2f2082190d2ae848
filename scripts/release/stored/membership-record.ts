// The record that a fleet left in its membership engine when all of its members crashed.
import { deepStrictEqual, strictEqual } from 'node:assert';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Membership } from 'covey-cache';
import { type Scenario, TIMING, waitFor } from './scenario.js';

/** An engine whose state is `records`, the text of each fleet's record by the fleet's name. */
function engineOver(records: Record<string, string>): Membership {
  return {
    read: async (fleet) => records[fleet],
    async swap(fleet, expected, next) {
      if (records[fleet] === expected) records[fleet] = next;
      return records[fleet];
    },
  };
}

export const membershipRecord: Scenario = {
  name: 'a membership record',

  async write(release, folder) {
    const records: Record<string, string> = {};
    const network = release.memoryNetwork();
    const options = { ...TIMING, peers: engineOver(records) };
    await using a = release.createCache({ ...options, transport: network.transport('a') });
    await using b = release.createCache({ ...options, transport: network.transport('b') });
    await Promise.all([a.set('a', 1), b.set('b', 2)]);
    // The record is saved while the members run, since closing takes them out of it.
    writeFileSync(join(folder, 'records.json'), JSON.stringify(records));
  },

  async open(today, folder) {
    const peers = engineOver(JSON.parse(readFileSync(join(folder, 'records.json'), 'utf8')));
    await using cache = today.createCache({ ...TIMING, peers, transport: today.memoryNetwork().transport('c') });
    const views: string[][] = [];
    const errors: string[] = [];
    cache.on('members', ({ members }) => views.push(members.toSorted()));
    cache.on('membershipError', ({ message }) => errors.push(message));
    await waitFor('the new member to join', () => views.length + errors.length > 0);
    deepStrictEqual({ errors, members: views[0] }, { errors: [], members: ['a', 'b', 'c'] });
    await waitFor('the crashed members to be removed', () => views.at(-1)?.join() === 'c');
    strictEqual(await cache.getOrSet('other', () => 'loaded'), 'loaded');
  },
};
