import { TokenOwner } from 'covey-cache';
import { Workbench } from 'covey-cache/testing';
import { Ring } from '../../src/token-owner/machine/fleet/ring.js';

/** Keys that `owner` owns among `ids`. */
export function keysOf(owner, ids, count = 1) {
  const ring = new Ring({ epoch: '', number: 0, members: ids.map((id) => ({ id, incarnation: '' })) });
  const keys = [];
  for (let n = 0; keys.length < count; n++) if (ring.ownerOf(`k${n}`).id === owner) keys.push(`k${n}`);
  return keys;
}

/** Bare machines that have greeted each other. In its transcripts, the keys of the node "owner" are k, l, m and so on. */
export function scenario(ids, optionsFor = () => ({})) {
  const machines = Object.fromEntries(ids.map((id) => [id, new TokenOwner({ id, peers: ids, ...optionsFor(id) })]));
  const bench = new Workbench(machines);
  const names = [...'klmnopqrst'];
  const keys = keysOf('owner', ids, names.length);
  const keyOf = (name) => keys[names.indexOf(name)];
  let calls = 0;
  for (const id of ids) bench.step(id, { type: 'start', wallTime: 1.8e12 });
  bench.settle().forget();

  const fleet = {
    bench,
    machines,
    keyOf,
    /** Starts a call, and returns its number. */
    call(node, { key, ...command }) {
      bench.step(node, { ...command, key: keyOf(key), call: ++calls });
      return calls;
    },
    outcome: (call) => bench.outputs.find(({ output }) => output.call === call)?.output,
    loads: () => bench.outputs.filter(({ output }) => output.type === 'load'),
    hit: (node, key) => machines[node].hit(bench.now, keyOf(key)),
    /** Reads a key to the end, with a source that has `value`. Time moves on a little. */
    read(node, key, value = 1) {
      const before = fleet.loads().length;
      fleet.call(node, { type: 'read', key, job: 'job' });
      bench.settle();
      const load = fleet.loads()[before];
      if (load) bench.step(node, { type: 'loaded', load: load.output.load, item: { value } }).settle();
      return fleet.wait(1);
    },
    write(node, key, value) {
      fleet.call(node, { type: 'put', key, item: { value } });
      return fleet;
    },
    settle(options) {
      bench.settle(options);
      return fleet;
    },
    wait(durationMs, options) {
      for (let left = durationMs; left > 0; left -= 100) bench.advance(Math.min(left, 100)).settle(options);
      return fleet;
    },
    forget() {
      bench.forget();
      return fleet;
    },
    transcript: () => bench.transcript().map((line) => line.replace(/k\d+$/, (key) => names[keys.indexOf(key)])),
  };
  return fleet;
}
