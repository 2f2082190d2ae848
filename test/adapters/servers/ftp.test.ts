import { once } from 'node:events';
import { serveFtp } from 'covey-cache/ftp';
import { describe, expect, test } from 'vitest';
import { memoryOrigin } from '../../../src/testing/memory-origin.js';
import { BROKEN_BODIES, dial, endlessOrigin, ftpControl, lasting, withBodies } from '../../support/loopback.js';
import { freePort } from '../../support/servers.js';
import { noise } from '../../support/trees.js';

const filesOf = (files) => memoryOrigin({ files, wallTime: () => 1_700_000_000_500 });
const serve = async (origin, options) => lasting(await serveFtp(origin, options));
const session = async (origin, options) => ftpControl(await serve(origin, options));

describe('serveFtp', () => {
  test.each([
    ['SIZE d/f.txt', '213 10'],
    ['mdtm /d/../d/f.txt', '213 20231114221320'],
    ['MLST d/f.txt', '250-Facts follow.\n type=file;perm=r;size=10;modify=20231114221320; /d/f.txt\n250 End.'],
    ['SIZE d', '550'],
    ['CWD d/f.txt', '550'],
    ['SIZE ../../../d/f.txt', '213 10'],
    ['SIZE a\0b', '550'],
    ['REST -1', '501'],
    ['RETR d/f.txt', '425'],
    ['STOR x', '550 This mirror is read-only.'],
    ['DELE d/f.txt', '550 This mirror is read-only.'],
    ['PORT 127,0,0,1,0,0', '502 Use passive mode.'],
    ['TYPE E', '504'],
    ['SIZE', '501'],
    ['EPSV 2', '522 Network protocol not supported, use (1)'],
    ['EPSV x', '501'],
    ['OPTS NOTHING', '501'],
    ['STAT d', '213-Status follows.\n -rw-r--r--'],
    ['constructor', '502'],
    ['x'.repeat(20_000), '500'],
  ])('answers command %#', async (command, reply) => {
    const ftp = await session(filesOf({ '/d/f.txt': '0123456789' }));
    expect((await ftp.say(command)).slice(0, reply.length)).toBe(reply);
  });

  test('lists in three styles, and leaves out names that would forge a line', async () => {
    const ftp = await session(filesOf({ '/"d"/é.txt': 'one', '/"d"/b.bin': '', '/"d"/x\r\n226 forged': '' }));
    expect((await ftp.fetch('NLST "d"/*.t?t')).text).toBe('"d"/é.txt\r\n');
    expect((await ftp.fetch('MLSD "d"/b.bin')).reply).toMatch(/^501/);
    await ftp.say('CWD "d"');
    expect(await ftp.say('PWD')).toMatch(/^257 "\/""d""" /);
    expect((await ftp.fetch('NLST')).text).toBe('b.bin\r\né.txt\r\n');
    expect((await ftp.fetch('LIST -la é.txt')).text).toBe('-rw-r--r-- 1 ftp ftp            3 Nov 14  2023 é.txt\r\n');
    await ftp.say('CDUP');
    expect((await ftp.fetch('MLSD')).text).toBe('type=dir;perm=el; "d"\r\n');
  });

  test('OPTS MLST selects the facts, and an unknown time is not made up', async () => {
    const ftp = await session(memoryOrigin({ files: { '/f': 'one' } }));
    expect(await ftp.say('MDTM f')).toMatch(/^550/);
    expect(await ftp.say('OPTS MLST Size;colour;modify;')).toBe('200 MLST OPTS size;modify;');
    expect(await ftp.say('FEAT')).toContain('MLST type;perm;size*;modify*;');
    expect((await ftp.fetch('MLSD')).text).toBe('size=3; f\r\n');
    expect(await ftp.say('OPTS MLST')).toBe('200 MLST OPTS');
    expect(await ftp.say('MLST f')).toContain('\n  /f\n');
  });

  test('after EPSV ALL, only EPSV opens a data port', async () => {
    const ftp = await session(filesOf({}));
    await ftp.say('EPSV ALL');
    expect([await ftp.say('PASV'), await ftp.say('EPSV 1')].map((reply) => reply.slice(0, 3))).toEqual(['501', '229']);
  });

  test('REST holds for one RETR', async () => {
    const ftp = await session(filesOf({ '/f': '0123456789' }));
    for (const [offset, outcome] of [
      [7, { text: '789' }],
      [10, { text: '' }],
      [11, { reply: expect.stringMatching(/^554/) }],
    ]) {
      await ftp.say(`REST ${offset}`);
      expect(await ftp.fetch('RETR f')).toMatchObject(outcome);
      expect(await ftp.fetch('RETR f')).toMatchObject({ text: '0123456789', reply: '226 Done.' });
    }
  });

  test('answers a flood of commands in order', async () => {
    const ftp = await session(filesOf({ '/f': 'one' }));
    ftp.socket.write('SIZE f\r\nNOOP\r\n'.repeat(500));
    for (let n = 0; n < 500; n++) expect([await ftp.reply(), await ftp.reply()]).toEqual(['213 3', '200 OK.']);
  });

  test('keeps to its passive ports and names the host that it is given', async () => {
    const port = await freePort();
    const served = await serve(filesOf({}), { passivePorts: [port, port], passiveHost: '127.0.0.9' });
    const [first, second] = [await ftpControl(served), await ftpControl(served)];
    expect(await first.say('PASV')).toContain(`(127,0,0,9,${port >> 8},${port & 255})`);
    expect(await second.say('PASV')).toMatch(/^425/);
    await first.say('QUIT');
    expect(await second.passivePort()).toBe(port);
  });

  test('gives a data port only to the address that asked for it', async () => {
    const ftp = await session(filesOf({ '/f': 'one' }));
    const port = await ftp.passivePort();
    expect(await dial(port, { localAddress: '127.0.0.2' }).toArray()).toEqual([]);
    const data = dial(port);
    await ftp.say('RETR f');
    expect(`${await data.toArray()}`).toBe('one');
  });

  test('turns away an address that is not listed', async () => {
    const ftp = await ftpControl(await serve(filesOf({}), { allow: ['127.0.0.2'] }), null);
    expect([ftp.greeting, await ftp.reply()]).toEqual(['421 Your address is not allowed.', 'closed']);
  });

  test('shows nothing before a login, and hangs up after three wrong ones', async () => {
    const ftp = await ftpControl(await serve(filesOf({ '/f': 'one' }), { users: { me: 'a b' } }), null);
    const script = [
      'SIZE f',
      'SITE EDGES',
      'PASS a b',
      'USER me',
      'PASS a b',
      'SIZE f',
      'USER other',
      'SIZE f',
      'PASS a b',
    ];
    const codes = [];
    for (const command of [...script, 'USER me', 'PASS', 'USER me', 'PASS a'])
      codes.push((await ftp.say(command)).slice(0, 3));
    expect(codes.join(' ')).toBe('530 530 503 331 230 213 331 530 530 331 530 331 421');
    expect(await ftp.reply()).toBe('closed');
  });

  test('passes on the ranking and staleness of an edge', async () => {
    const edges = () => [{ id: 'a', url: 'ftp://a.example/\r\n200 forged', roundTripMs: 1.25, users: 2, load: 0 }];
    const ftp = await session({ ...filesOf({}), edges, status: () => ({ stale: true }) });
    expect((await ftp.say('SITE EDGES')).split('\n').slice(1)).toEqual([
      ' a ftp://a.example/??200 forged 1.3 2 0',
      '200 End.',
    ]);
    expect(await ftp.say('STAT')).toContain(' stale true');
    expect((await ftp.fetch('LIST')).reply).toContain('may be old');
  });

  test('tells an origin that is down from a missing file', async () => {
    const origin = filesOf({ '/f': 'one' });
    const ftp = await session(origin);
    expect((await ftp.fetch('RETR g')).reply).toMatch(/^550/);
    origin.reachable = false;
    expect((await ftp.fetch('RETR f')).reply).toMatch(/^451/);
  });

  test.each(Object.keys(BROKEN_BODIES))('reports a body that %s, and never sends all its bytes', async (fault) => {
    const ftp = await session(withBodies(filesOf({ '/f': noise(200_000) }), BROKEN_BODIES[fault]));
    const { reply, body } = await ftp.fetch('RETR f');
    expect(reply).toMatch(/^426/);
    expect(body.length ?? 0).toBeLessThan(200_000);
    expect(await ftp.say('NOOP')).toBe('200 OK.');
  });

  test.each([
    ['stalls', 'TIMEOUT', () => {}],
    ['closes the data connection', 'CLOSED', (_, data) => data.destroy()],
    ['closes the control connection', 'CLOSED', (ftp) => ftp.socket.destroy()],
    ['sends ABOR', 'CLOSED', (ftp) => ftp.socket.write(Buffer.from('\xff\xf4\xffABOR\r\n', 'latin1'))],
  ])('lets go of the file of a client that %s', async (manner, code, act) => {
    const origin = endlessOrigin();
    const log = [];
    const ftp = await session(origin, {
      stallMs: manner === 'stalls' ? 300 : 60_000,
      onRequest: (request) => log.push(request),
    });
    const data = dial(await ftp.passivePort());
    await ftp.say('RETR endless');
    await once(data, 'readable');
    act(ftp, data);
    await expect
      .poll(() => log, { timeout: 10_000 })
      .toMatchObject([{ path: '/endless', status: 426, error: { code } }]);
    expect(origin.state.open).toBe(0);
    expect(origin.state.bytes).toBeLessThan(50_000_000);
    if (manner === 'sends ABOR') expect(`${await ftp.reply()} ${await ftp.reply()}`).toMatch(/^426 .* 226 /);
  });
});
