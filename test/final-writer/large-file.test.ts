import { createFileClient, createSiteServer } from 'covey-cache';
import { Simulation } from 'covey-cache/testing';
import { expect, test } from 'vitest';

test('a 200 MB file that takes many leases to move makes none of them lapse', async () => {
  // The server shares the reader's transport, so the writer's lease renewals queue on the same wire as the file.
  const simulation = new Simulation({ network: { latencyMs: 2, bytesPerMs: 20_000 } });
  const [near, far] = [simulation.start('near'), simulation.start('far')];
  near.adopt(createSiteServer({ ...near.options, leaseMs: 1000, links: [] }));
  const [reader, writer] = [near, far].map((host) =>
    host.adopt(createFileClient({ ...host.options, leaseMs: 1000, server: 'near' })),
  );
  const large = Buffer.alloc(200_000_000, 'a pattern whose length is prime');
  await simulation.until(writer.writeFile('/large', large));
  await simulation.until(writer.writeFile('/small', new Uint8Array(1)));
  await simulation.until(reader.readFile('/small'));

  const started = simulation.now;
  let arrived;
  const reading = reader.readFile('/large').then((data) => {
    arrived = data;
  });
  // A hit takes no time, and there are no hits without a lease.
  while (!arrived) {
    const before = simulation.now;
    await simulation.until(Promise.all([writer.readFile('/small'), reader.readFile('/small')]));
    expect(simulation.now).toBe(before);
    await simulation.until(Promise.race([reading, simulation.sleep(10)]));
  }
  expect(simulation.now - started).toBeGreaterThan(9000);
  expect(Buffer.compare(arrived, large)).toBe(0);
});
