import { execFile } from 'node:child_process';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { createCache } from 'covey-cache';
import { hostFleet } from 'covey-cache/node';
import { afterAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { HostMember, UPKEEP_MS } from '../../../src/adapters/transports/host/member.js';
import { defaultFolder } from '../../../src/adapters/transports/host/private-folder.js';
import { UnixSockets } from '../../../src/adapters/transports/host/unix-sockets.js';
import { bundled } from '../../support/bundle.js';
import { lasting } from '../../support/loopback.js';
import { startProgram } from '../../support/programs.js';
import { scratchFolder } from '../../support/scratch.js';
import { bytes, conforms, handClock, keepsRegister, reaches, until, watch } from '../../support/transport-rig.js';

const LONG_NAME = '長'.repeat(80);

const shared = fs.mkdtempSync(join(tmpdir(), 'covey-'));
afterAll(() => fs.rmSync(shared, { recursive: true }));

async function open(folder, name = 'shop') {
  const fleet = await hostFleet(name, { folder });
  watch(fleet.transport);
  return fleet;
}

async function startMember(folder, leaseMs) {
  const program = await startProgram(await bundled('host-program', 'adapters/transports'));
  onTestFinished(program.kill);
  const id = await program.call('join', 'shop', folder);
  if (leaseMs) await program.call('open', leaseMs);
  return Object.assign(program, { id });
}

const ownFolderIn = (folder) => join(folder, fs.readdirSync(folder)[0]);
const socketsIn = (folder) => fs.readdirSync(ownFolderIn(folder)).filter((name) => name.endsWith('.sock'));
const revisionIn = (folder) =>
  join(ownFolderIn(folder), 'record', fs.readdirSync(join(ownFolderIn(folder), 'record'))[0]);

conforms('a host fleet', async () => (await hostFleet('conformance', { folder: shared })).transport);
conforms(
  'a host fleet in a folder whose path is too long for a socket',
  async () => (await hostFleet('conformance', { folder: join(shared, LONG_NAME) })).transport,
);
keepsRegister("a host fleet's records", async () => (await open(shared)).peers);

describe('caches', () => {
  test('members that start together need not wait for a lease, and caches of two names share a member', async () => {
    const folder = scratchFolder();
    const fleets = await Promise.all([open(folder), open(folder), open(folder)]);
    const [users, orders] = ['users', 'orders'].map((name) =>
      fleets.map((fleet) => lasting(createCache({ ...fleet, name }))),
    );
    await until(async () => expect(await fleets[0].peers.read('users', {})).toBeDefined());
    expect(JSON.parse(await fleets[0].peers.read('users', {})).trusted).toBe(true);
    await until(() =>
      expect([...users, ...orders].map((cache) => cache.stats().peers.length)).toEqual([2, 2, 2, 2, 2, 2]),
    );
    await Promise.all([users[0].set('k', 'user'), orders[1].set('k', 'order')]);
    expect([await users[2].get('k'), await orders[2].get('k')]).toEqual(['user', 'order']);
  });

  test('a process ends when it is idle, but not while a call waits for another member', async () => {
    const folder = scratchFolder();
    const cache = lasting(createCache({ ...(await open(folder)) }));
    await cache.set('k', 'from the member');
    const script = `
      import { createCache } from 'covey-cache';
      import { hostFleet } from 'covey-cache/node';
      const fleet = await hostFleet('shop', { folder: process.argv[1] });
      console.log(await createCache({ ...fleet, role: 'client' }).get('k'));`;
    const args = ['--import', 'tsx', '--input-type=module', '-e', script, folder];
    const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 60_000 });
    expect(stdout).toBe('from the member\n');
    expect(socketsIn(folder)).toEqual([expect.stringMatching(`^${process.pid}-`)]);
  });

  test('no timer of a dial, a redial or a handshake keeps an idle process alive', async () => {
    const [folder, clock, timers] = [scratchFolder(), handClock(), []];
    const setTimer = (ms, run, options) => {
      timers.push({ ms, background: options?.background });
      return clock.setTimer(ms, run, options);
    };
    const a = watch((await HostMember.join(folder, 'shop', { ...clock, setTimer })).transport);
    const b = watch((await HostMember.join(folder, 'shop', handClock())).transport);
    await reaches(b, a, 'inbound');
    a.send('1-000000000000', bytes('to a member that has ended'));
    await until(() => expect(a.problems).toHaveLength(1));
    expect(timers.length).toBeGreaterThan(3);
    expect(timers.filter(({ background }) => !background)).toEqual([]);
  });

  test('they survive a pause and a kill of one process, and of all', async () => {
    const [folder, leaseMs] = [scratchFolder(), 600];
    const [a, b, c] = await Promise.all([1, 2, 3].map(() => startMember(folder, leaseMs)));
    const copyOn = (member, value) =>
      until(async () => {
        await member.call('getOrSet', 'k', value);
        expect(await member.call('getCached', 'k')).toBe(value);
      });
    const write = (member, value) => until(() => member.call('set', 'k', value));

    await copyOn(b, 1);
    b.signal('SIGSTOP');
    await write(a, 2);
    const onWaking = b.call('getOrSet', 'k', 2);
    b.signal('SIGCONT');
    expect(await onWaking).toBe(2);

    await c.kill();
    await write(b, 3);
    await copyOn(a, 3);
    await until(() => expect(socketsIn(folder).sort()).toEqual([`${a.id}.sock`, `${b.id}.sock`].sort()));

    for (const member of [a, b]) member.signal('SIGSTOP');
    const d = await startMember(folder, leaseMs);
    await write(d, 4);
    expect(socketsIn(folder)).toHaveLength(3);
    const reads = [a, b].map((member) => member.call('getOrSet', 'k', 4));
    for (const member of [a, b]) member.signal('SIGCONT');
    expect(await Promise.all(reads)).toEqual([4, 4]);

    await Promise.all([a, b, d].map((member) => member.kill()));
    const e = await startMember(folder, leaseMs);
    expect(socketsIn(folder)).toEqual([`${e.id}.sock`]);
    await write(e, 5);
    await copyOn(e, 5);
  });
});

describe.each([
  ['a folder that is deleted', (folder) => fs.rmSync(folder, { recursive: true })],
  ['a record whose file is deleted', (folder) => fs.rmSync(revisionIn(folder))],
  ['a record whose file is emptied', (folder) => fs.writeFileSync(revisionIn(folder), '')],
])('%s', (_, lose) => {
  test('lets no newcomer write while a paused member may still serve its copy', async () => {
    const [folder, leaseMs] = [scratchFolder(), 1000];
    const sleeper = await startMember(folder, leaseMs);
    // This one opened its fleet and its cache while all was well, but first asks the engine after the loss.
    const early = await open(folder);
    await until(async () => {
      await sleeper.call('set', 'k', 'old');
      expect(await sleeper.call('getCached', 'k')).toBe('old');
    });
    sleeper.signal('SIGSTOP');
    lose(folder);
    const cache = lasting(createCache({ ...early, leaseMs }));
    cache.on('membershipError', () => {});
    await until(() => cache.set('k', 'new'));
    const onWaking = sleeper.call('getCached', 'k');
    sleeper.signal('SIGCONT');
    expect(await onWaking).toBeUndefined();
    await until(async () => expect(await sleeper.call('readyPeers')).toEqual([early.transport.id]));
  });

  test('is told from a first start, until all who knew it have ended', async () => {
    const folder = join(scratchFolder(), LONG_NAME);
    const old = await open(folder);
    await old.peers.swap('cache', undefined, 'record', {});
    expect(old.peers.outlivesMembers).toBe(true);
    lose(folder);
    const newcomer = await open(folder);
    expect(newcomer.peers.outlivesMembers).toBe(false);
    await expect(old.peers.swap('cache', undefined, 'trusted', {})).rejects.toThrow(
      /^UNAVAILABLE.*deleted while in use/,
    );
    expect(old.peers.outlivesMembers).toBe(false);
    expect(await old.peers.swap('cache', undefined, 'anew', {})).toBe('anew');
    await reaches(newcomer.transport, old.transport, 'found again');

    await old.transport.close();
    const late = await open(folder);
    expect(late.peers.outlivesMembers).toBe(false);
    await Promise.all([newcomer.transport.close(), late.transport.close()]);
    const next = await open(folder);
    expect([next.peers.outlivesMembers, await next.peers.read('cache', {})]).toEqual([true, 'anew']);
  });

  test('costs nothing if no member was running', async () => {
    const folder = scratchFolder();
    await (await open(folder)).transport.close();
    lose(folder);
    expect((await open(folder)).peers.outlivesMembers).toBe(true);
  });
});

test.each([
  ['an empty list of open sockets', true],
  ['no list of open sockets', false],
])('on a system with %s, a first start is not trusted', async (_, answer) => {
  const spy = vi.spyOn(UnixSockets.prototype, 'noSocketIsOpen').mockReturnValue(answer);
  onTestFinished(() => spy.mockRestore());
  const { peers } = await open(scratchFolder());
  expect([peers.outlivesMembers, await peers.swap('cache', undefined, 'first', {})]).toEqual([false, 'first']);
});

describe('the folder', () => {
  test('every minute, a member touches its files, puts back its socket and deletes those of the dead', async () => {
    const [folder, clock] = [scratchFolder(), handClock()];
    const dead = await startMember(folder);
    const own = ownFolderIn(folder);
    const { transport } = await HostMember.join(folder, fs.readdirSync(folder)[0], clock);
    lasting(transport);
    await dead.kill();
    fs.rmSync(join(own, `${transport.id}.sock`));
    clock.advance(UPKEEP_MS);
    await until(() => expect(socketsIn(folder)).toEqual([`${transport.id}.sock`]));
    clock.advance(UPKEEP_MS);
    const times = ['', ...fs.readdirSync(own, { recursive: true })].map((name) => fs.statSync(join(own, name)).mtimeMs);
    expect(times).toEqual(Array(4).fill(2 * UPKEEP_MS));
  });

  test('everything in it is private, whatever the umask', async () => {
    const [root, folder] = [scratchFolder(), 'new/parent'];
    const umask = process.umask(0);
    onTestFinished(() => void process.umask(umask));
    await (await open(join(root, folder))).peers.swap('cache', undefined, 'record', {});
    const names = fs.readdirSync(root, { recursive: true });
    expect(names.map((name) => fs.statSync(join(root, name)).mode & 0o077)).toEqual(Array(6).fill(0));
  });

  test.each([
    ['that its group can write', (folder) => fs.chmodSync(folder, 0o770), /can be written by other users/],
    ['that all can write, like /tmp', (folder) => fs.chmodSync(folder, 0o1777), /can be written by other users/],
    ['below one that others can write', (folder) => fs.chmodSync(join(folder, '..'), 0o777), /can be written/],
    ['whose own part others can read', (folder) => fs.chmodSync(ownFolderIn(folder), 0o755), /is open to other users/],
    [
      'whose own part is a link',
      (folder) => {
        const own = ownFolderIn(folder);
        fs.renameSync(own, `${own}-moved`);
        fs.symlinkSync(`${own}-moved`, own);
      },
      /is not a folder/,
    ],
    [
      'of another user',
      (folder) =>
        process.geteuid() === 0 ? fs.chownSync(folder, 1, 1) : vi.spyOn(process, 'geteuid').mockReturnValue(1),
      /belongs to user \d+/,
    ],
  ])('one %s is refused, also by a member that already runs', async (_, expose, fault) => {
    onTestFinished(() => void vi.restoreAllMocks());
    const folder = join(scratchFolder(), 'parent');
    const { peers } = await open(folder);
    expose(folder);
    for (const call of [() => hostFleet('shop', { folder }), () => peers.read('cache', {})]) {
      await expect(call()).rejects.toMatchObject({ code: 'FORBIDDEN', message: expect.stringMatching(fault) });
    }
  });

  test('a link to it joins the same fleet, unless it leads through a folder that others can write', async () => {
    const [root, link] = [scratchFolder(), join(scratchFolder(), 'link')];
    const direct = await open(join(root, 'parent'));
    fs.symlinkSync(join(root, 'parent'), link);
    await reaches((await open(link)).transport, direct.transport, 'hello');
    fs.chmodSync(root, 0o777);
    await expect(hostFleet('shop', { folder: link })).rejects.toThrow(/^FORBIDDEN/);
  });

  test('the default does not depend on the environment', () => {
    onTestFinished(() => void vi.unstubAllEnvs());
    for (const name of ['TMPDIR', 'XDG_RUNTIME_DIR', 'HOME']) vi.stubEnv(name, '/elsewhere');
    expect(defaultFolder()).toBe(`/tmp/covey-${process.geteuid()}`);
  });

  test('any name stays text, and makes a fleet of its own', async () => {
    const root = scratchFolder();
    const names = [
      'a',
      'A',
      '..',
      '../up',
      '/',
      'a\0',
      'a\n',
      '節',
      '笥',
      `${'x'.repeat(255)}1`,
      `${'x'.repeat(255)}2`,
    ];
    for (const name of names) {
      const { peers } = await open(join(root, 'parent'), name);
      expect(await peers.swap('cache', undefined, name, {})).toBe(name);
    }
    expect(fs.readdirSync(root)).toEqual(['parent']);
    expect(new Set(fs.readdirSync(join(root, 'parent')).map((name) => name.toLowerCase())).size).toBe(names.length);
  });

  test('one of format 1 opens, and one of a later format is refused and left alone', async () => {
    const folder = scratchFolder();
    const file = join(folder, 'shop-157849d17165f25b', 'record', '41');
    fs.mkdirSync(join(file, '..'), { recursive: true, mode: 0o700 });
    fs.writeFileSync(file, '{"format":1,"secret":"s","afterLoss":false,"records":[["cache","old"]],"added":7}');
    const { peers } = await open(folder);
    expect(await peers.swap('cache', 'old', 'new', {})).toBe('new');
    expect(JSON.parse(fs.readFileSync(join(file, '../42'), 'utf8')).added).toBe(7);

    fs.writeFileSync(revisionIn(folder), '{"format":2}');
    await expect(hostFleet('shop', { folder })).rejects.toThrow(/^CORRUPT.*format 2/);
    expect(fs.readFileSync(revisionIn(folder), 'utf8')).toBe('{"format":2}');
  });
});

describe('bad input', () => {
  test.each([
    [undefined, {}, /^INVALID_ARGUMENT: the name of a host fleet/],
    ['x'.repeat(257), {}, /^TOO_LARGE/],
    ['shop', { folder: '' }, /^INVALID_ARGUMENT: folder/],
    ['shop', { folder: 'a\0' }, /^INVALID_ARGUMENT: folder must be a path/],
    ['shop', { folder: join(shared, 'x'.repeat(300)) }, /^UNAVAILABLE.*ENAMETOOLONG.*Set folder/],
  ])('to hostFleet is refused: case %#', async (name, options, message) => {
    await expect(hostFleet(name, options)).rejects.toThrow(message);
  });

  test('an id that is a path is not dialled', async () => {
    const { transport } = await open(scratchFolder());
    transport.send('../other', bytes('hello'));
    expect(transport.problems).toEqual([expect.stringMatching(/^INVALID_ARGUMENT: cannot dial "..\/other"/)]);
  });

  test('a record over the limit is refused, and the old one stays', async () => {
    const { peers } = await open(scratchFolder());
    await peers.swap('cache', undefined, 'old', {});
    await expect(peers.swap('cache', 'old', 'x'.repeat(4 * 2 ** 20), {})).rejects.toThrow(/^TOO_LARGE/);
    expect(await peers.read('cache', {})).toBe('old');
  });

  test('closing the transport removes its socket and ends the use of the records', async () => {
    const folder = scratchFolder();
    const { transport, peers } = await open(folder);
    await transport.close();
    await expect(peers.read('cache', {})).rejects.toThrow(/^CLOSED/);
    expect(socketsIn(folder)).toEqual([]);
  });
});
