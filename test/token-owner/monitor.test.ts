import { CoveyError } from 'covey-cache';
import { expect, onTestFinished, test, vi } from 'vitest';
import { LEASE_MS, simulatedFleet } from './simulated-fleet.js';

function warnings() {
  const spy = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => spy.mockRestore());
  return () => spy.mock.calls.map(([message]) => message);
}

test('with no listener, a cache that stops caching says so once, with the cause, and again when it recovers', async () => {
  const said = warnings();
  const fleet = await simulatedFleet(['a'], { name: 'users' }, { membership: true });
  fleet.a.removeAllListeners('state');
  expect(fleet.a.stats()).toMatchObject({ name: 'users', state: 'caching', engine: { reachable: true } });
  fleet.simulation.cut('a', 'engine');
  await fleet.run(10 * LEASE_MS);
  const reason = expect.stringMatching(/membership engine/);
  expect(fleet.a.stats()).toMatchObject({ state: 'uncached', reason, engine: { reachable: false, error: reason } });
  const failure = await fleet.until(fleet.a.set('k', 1).catch((error) => error));
  expect(failure).toMatchObject({ message: reason, cause: { code: 'UNAVAILABLE' } });
  fleet.simulation.heal();
  await fleet.run(3 * LEASE_MS);
  expect(said()).toEqual([
    expect.stringMatching(/^the cache "users" on "a" has stopped caching all keys: the membership engine/),
    'the cache "users" on "a" is caching again.',
  ]);
});

test('a listener hears each change of state in place of the warnings', async () => {
  const said = warnings();
  const fleet = await simulatedFleet(['a', 'b']);
  const states = [];
  fleet.a.on('state', ({ state, reason }) => states.push([state, reason]));
  await fleet.run(LEASE_MS);
  fleet.simulation.crash('b');
  await fleet.run(5 * LEASE_MS);
  fleet.start('b');
  await fleet.run(LEASE_MS);
  expect(states).toEqual([
    ['caching', undefined],
    ['degraded', 'no answer from "b"'],
    ['caching', undefined],
  ]);
  expect(said()).toEqual([]);
});

test("a start, and a member's crash that the engine mends, are worth no warning", async () => {
  const said = warnings();
  const fleet = await simulatedFleet(['a', 'b'], {}, { membership: true });
  fleet.a.removeAllListeners('state');
  fleet.simulation.crash('b');
  await fleet.run(6 * LEASE_MS);
  expect([said(), fleet.a.stats().state]).toEqual([[], 'caching']);
});

test("a failed write quotes the transport's problem, unless that is long past", async () => {
  const fleet = await simulatedFleet(['a', 'b']);
  const problem = new CoveyError('FORBIDDEN', 'the certificate of b has expired.');
  fleet.hosts.a.options.transport.lastProblem = problem;
  fleet.simulation.crash('b');
  const write = () => fleet.until(fleet.a.set(fleet.keyOf('b'), 1).catch((error) => error));
  expect(await write()).toMatchObject({
    message: expect.stringMatching(/certificate of b has expired/),
    cause: problem,
  });
  await fleet.run(5 * LEASE_MS);
  expect((await write()).message).not.toMatch(/certificate/);
});
