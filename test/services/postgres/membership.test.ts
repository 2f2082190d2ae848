import { createCache, memoryNetwork } from 'covey-cache';
import { postgresMembership } from 'covey-cache/postgres';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { lasting } from '../../support/loopback.js';
import { startPostgres } from '../../support/postgres.js';

const eventually = (check) => vi.waitFor(check, { timeout: 30_000, interval: 20 });
let postgres;
const engine = (options) => postgresMembership({ connection: postgres.url(), timeoutMs: 20_000, ...options });

beforeAll(async () => {
  postgres = await startPostgres({ fsync: 'off', default_transaction_isolation: 'repeatable read' });
});
afterAll(() => postgres[Symbol.asyncDispose]());

test('of many swaps at once, even while the table is being made, exactly one wins and all see it', async () => {
  const engines = Array.from({ length: 8 }, () => engine({ table: 'race' }));
  let record;
  for (let round = 0; round < 10; round++) {
    const results = await Promise.all(engines.map((each, n) => each.swap('fleet', record, `${round} ${n}`, {})));
    expect(new Set(results).size).toBe(1);
    [record] = results;
    expect(record).toMatch(new RegExp(`^${round} `));
  }
  expect(await engines[0].read('fleet', {})).toBe(record);
});

test('fleets, tables and records are text, and a swap of a record that is gone stores nothing', async () => {
  const peers = engine({ table: `public.Odd"; --` });
  const [fleet, record] = [`a'\0\\`, `{"x":"'); DROP TABLE race; --\\u0000é"}`];
  expect(await peers.swap(fleet, 'old', record, {})).toBeUndefined();
  expect(await peers.swap(fleet, undefined, record, {})).toBe(record);
  expect(await peers.swap(fleet, record, 'next', {})).toBe('next');
  expect(await peers.read('a', {})).toBeUndefined();
});

test('a role that may not make or use the table is given the SQL', async () => {
  await postgres.sql('CREATE ROLE app LOGIN');
  const peers = engine({ connection: postgres.url('postgres', 'app'), table: 'guarded' });
  const cureFor = async () => (await peers.swap('f', undefined, 'r', {}).catch(String)).split('Run: ')[1];
  await postgres.sql(await cureFor());
  expect(await peers.read('f', {})).toBeUndefined();
  await postgres.sql('REVOKE ALL ON guarded FROM app');
  await postgres.sql(await cureFor());
  expect(await peers.swap('f', undefined, 'r', {})).toBe('r');
});

test('a database that greets each connection with a warning, as after an upgrade of its collation, can be used', async () => {
  await postgres.sql(
    `CREATE DATABASE upgraded TEMPLATE template0 LOCALE_PROVIDER icu ICU_LOCALE 'en' COLLATION_VERSION '1'`,
  );
  const peers = engine({ connection: postgres.url('upgraded') });
  expect(await peers.swap('f', undefined, 'r', {})).toBe('r');
});

test('a fleet forms and stays coherent, and goes on after the server restarts', async () => {
  const network = memoryNetwork();
  const options = { leaseMs: 600, timeoutMs: 20_000 };
  const [a, b] = ['a', 'b'].map((id) =>
    lasting(createCache({ ...options, transport: network.transport(id), peers: engine() }).on('state', () => {})),
  );
  for (const value of [1, 2]) {
    await eventually(async () => {
      await a.set('k', value);
      expect(await b.get('k')).toBe(value);
    });
    if (value === 1) await postgres.restart();
  }
});

test('a swap that no synchronous standby has confirmed does not succeed, even if its wait is cancelled', async () => {
  const setStandbys = async (names) => {
    await postgres.sql(`ALTER SYSTEM SET synchronous_standby_names = '${names}'`);
    await postgres.sql('SELECT pg_reload_conf()');
  };
  const [hasty, patient] = [engine({ timeoutMs: 300 }), engine()];
  await patient.read('any', {});
  await setStandbys('absent');
  let tries = 0;
  await eventually(() => expect(hasty.swap(`fleet ${tries++}`, undefined, 'r', {})).rejects.toThrow(/did not answer/));
  const outcome = patient.swap('cancelled', undefined, 'r', {}).catch(String);
  const waiting = `FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND query LIKE '%''cancelled''%'`;
  await eventually(async () => expect(await postgres.sql(`SELECT pg_cancel_backend(pid) ${waiting}`)).toHaveLength(1));
  expect(await outcome).toMatch(/UNAVAILABLE.*canceling wait for synchronous replication/);
  await setStandbys('');
});

test('a standby is refused, for reads too', async () => {
  const peers = engine();
  await peers.read('f', {});
  await postgres.restart(() => postgres.tool('touch', 'data/standby.signal'));
  await eventually(() => expect(peers.read('f', {})).rejects.toThrow(/is a standby/));
  await expect(peers.swap('f', undefined, 'r', {})).rejects.toThrow(/is a standby/);
});
