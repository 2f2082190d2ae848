// "Never a wrong byte", tested on the machines alone: no transport, no timers, no promises.
// Run them with: node --import tsx examples/bare-machine/demand-delivery.test.ts
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { test } from 'node:test';
import { DemandDelivery, DirectoryServer } from 'covey-cache';
import { Workbench } from 'covey-cache/testing';

/** A directory server and two edges. The file has four pieces of four bytes. */
function mirror() {
  const mounts = { '/pub': 'memory' };
  const edge = (id: string): DemandDelivery => new DemandDelivery({ id, directories: ['dir'], mounts, pieceBytes: 4 });
  const machines = { dir: new DirectoryServer({ mounts, epoch: 'first' }), a: edge('a'), b: edge('b') };
  const bench = new Workbench(machines, { files: { '/f': 'one two six ten ' } }).start().run();

  /** Begins a read. `text` grows by every byte that the reader is given. */
  function read(node: 'a' | 'b') {
    const reader = { text: '' };
    const sink = (bytes: Uint8Array): void => {
      reader.text += new TextDecoder().decode(bytes);
    };
    return Object.assign(reader, { call: bench.call(node, { type: 'read', path: '/pub/f', sink }) });
  }

  /** Runs until an edge asks for the piece at `start`. Takes that task away, for the test to answer, and gives its fetch. */
  function takeOverPieceAt(start: number): number {
    do {
      const task = bench.tasks[0]?.output;
      if (task?.type !== 'receive-piece' || task.start !== start) continue;
      bench.tasks.shift();
      return task.fetch;
    } while (bench.perform() || bench.deliver());
    throw new Error(`No edge asked for the piece at ${start}.`);
  }

  return { ...machines, bench, read, takeOverPieceAt };
}

test('an edge that lies is found out, and the origin gives the rest', () => {
  const { bench, read, takeOverPieceAt } = mirror();
  bench.until(read('a').call);
  bench.run().forget();

  const reader = read('b');
  const fetch = takeOverPieceAt(8);
  bench.step('b', { type: 'piece-received', fetch, digest: createHash('sha256').update('LIES').digest() });
  bench.until(reader.call);

  assert.equal(reader.text, 'one two six ten ');
  assert.deepEqual(bench.transcript(), [
    'b → a  fetch /pub/f',
    'a → b  file /pub/f',
    'b → dir  claim /pub/f',
    'dir → b  claim-reply /pub/f',
    'b → dir  claim /pub/f',
    'dir → b  claim-reply /pub/f',
  ]);
  assert.equal(bench.origin.counts.bytesRead, 16 + 8);
});

test('an origin that breaks off is asked for its version, and then for the rest', () => {
  const { bench, read, takeOverPieceAt } = mirror();
  const reader = read('a');
  bench.step('a', { type: 'source-failed', fetch: takeOverPieceAt(8), error: new Error('connection reset') });
  bench.until(reader.call);

  assert.equal(reader.text, 'one two six ten ');
  const { stats, reads, bytesRead } = bench.origin.counts;
  assert.deepEqual({ stats, reads, bytesRead }, { stats: 1, reads: 2, bytesRead: 16 });
});

test('two versions are never joined, and the directory server brings the new one', () => {
  const { bench, read, takeOverPieceAt, a, dir } = mirror();
  const reader = read('a');
  const fetch = takeOverPieceAt(8);
  bench.origin.put('/f', 'ONE TWO SIX TEN ');
  bench.step('a', { type: 'source-failed', fetch, error: new Error('connection reset') });

  assert.throws(() => bench.until(reader.call), { code: 'CONFLICT' });
  assert.deepEqual([reader.text, a.status().bytes], ['one two ', 0]);

  bench.run(60_000);
  assert.deepEqual([dir.status().polls, a.status().sequence], [2, 1]);
  const again = read('a');
  assert.deepEqual([bench.until(again.call)?.version, again.text], ['v2', 'ONE TWO SIX TEN ']);
});
