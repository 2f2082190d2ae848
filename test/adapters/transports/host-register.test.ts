import * as fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { hostFleet } from 'covey-cache/node';
import { checkLinearizable } from 'covey-cache/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Register } from '../../../src/adapters/transports/host/register.js';
import { bundled } from '../../support/bundle.js';
import { lasting } from '../../support/loopback.js';
import { startProgram } from '../../support/programs.js';
import { scratchFolder } from '../../support/scratch.js';
import { until } from '../../support/transport-rig.js';

const KILLED = new Error('killed');

/** A register that calls `before` with the index of each of its calls to the file system. */
function observed(folder, before) {
  let calls = 0;
  const get =
    (_, name) =>
    (...args) => {
      before(calls++);
      return Reflect.get(fs, name)(...args);
    };
  return new Register(folder, new Proxy({}, { get }));
}

/** Adds a letter to the text, in one attempt. True if the register said that it did. */
function append(register, letter) {
  if (!register.read()) register.create('');
  const base = register.read();
  return base !== undefined && register.replace(base, base.text + letter);
}

/** As `append`, by a process that dies before its call number `lastCall`. True if it lived to the end. */
function appendUntilKilled(folder, letter, lastCall) {
  let lived = true;
  const register = observed(folder, (call) => {
    lived &&= call < lastCall;
    if (!lived) throw KILLED;
  });
  try {
    append(register, letter);
  } catch (error) {
    if (error !== KILLED) throw error;
  }
  return lived;
}

describe.each([
  ['a register in use', 'xy'],
  ['a register that does not exist yet', ''],
])('%s', (_, start) => {
  /**
   * Runs `work` once for each place at which it can be paused. During the pause, others write and the last of them is killed,
   * in turn at each place.
   */
  function forEveryPause(work) {
    const root = scratchFolder();
    let runs = 0;
    for (let pauseAt = 0, paused = true; paused; pauseAt++) {
      for (const others of ['', 'b', 'bc']) {
        for (let killAt = 0, lived = false; !lived; killAt++) {
          const folder = join(root, `${runs++}`);
          fs.mkdirSync(folder);
          const bystander = new Register(folder);
          for (const letter of start) append(bystander, letter);
          [paused, lived] = [false, true];
          let afterPause = start;
          const register = observed(folder, (call) => {
            if (call !== pauseAt) return;
            paused = true;
            for (const letter of others) expect(append(bystander, letter)).toBe(true);
            lived = appendUntilKilled(folder, 'k', killAt);
            afterPause = bystander.read()?.text ?? '';
          });
          const place = `paused at call ${pauseAt}, beside "${others}" and a writer killed at call ${killAt}`;
          work({ register, bystander, folder, place, afterPause: () => afterPause });
        }
      }
    }
    expect(runs).toBeGreaterThan(30);
  }

  test('a paused writer is told the truth, and undoes nobody else’s write', () => {
    forEveryPause(({ register, bystander, folder, place, afterPause }) => {
      const won = append(register, 'a');
      const { text } = bystander.read();
      expect(text.includes('a'), place).toBe(won);
      expect(text.replace('a', ''), place).toBe(afterPause().replace('a', ''));
      // The next write leaves nothing of the others behind.
      expect(append(bystander, 'z'), place).toBe(true);
      bystander.sweep();
      expect(fs.readdirSync(folder, { recursive: true }), place).toHaveLength(2);
    });
  });

  test('a paused reader gets a text that stood during its call', () => {
    forEveryPause(({ register, place, afterPause }) => {
      const text = register.read()?.text ?? '';
      expect([start, afterPause()], place).toContain(text);
    });
  });
});

test('a writer that is paused while the register is deleted and made anew leaves the new one alone', () => {
  for (let pauseAt = 0, paused = true; paused; pauseAt++) {
    const folder = scratchFolder();
    const bystander = new Register(folder);
    append(bystander, 'x');
    const base = bystander.read();
    paused = false;
    const register = observed(folder, (call) => {
      if (call !== pauseAt) return;
      paused = true;
      fs.rmSync(join(folder, 'record'), { recursive: true });
      append(bystander, 'n');
    });
    register.replace(base, 'old');
    expect(bystander.read().text, `paused at call ${pauseAt}`).toBe(paused ? 'n' : 'old');
  }
});

const compareAndSwap = {
  initial: undefined,
  step(state, { input, output, end }) {
    const after = input.next !== undefined && state === input.expected ? input.next : state;
    return end === undefined || output === after ? [after] : [];
  },
};

function operationsIn(log) {
  // A kill may cut the last line short.
  const lines = fs.readFileSync(log, 'utf8').split('\n').slice(0, -1).map(JSON.parse);
  return lines.flatMap((line, index) => (index % 2 === 0 ? [{ ...line, ...lines[index + 1] }] : []));
}

test('processes that race, and are stopped and killed at random, see one linearizable record', async () => {
  const [folder, logFolder] = [scratchFolder(), scratchFolder()];
  const file = await bundled('host-program', 'adapters/transports');
  const logs = [];
  const sizeOf = (log) => fs.statSync(log, { throwIfNoEntry: false })?.size ?? 0;
  const progress = async ({ log }) => {
    const before = sizeOf(log);
    await until(() => expect(sizeOf(log)).toBeGreaterThan(before + 1000));
  };
  const prepare = async () => {
    const program = await startProgram(file);
    onTestFinished(program.kill);
    await program.call('join', 'race', folder);
    return program;
  };
  const race = async (program) => {
    const racer = { program, log: join(logFolder, `${logs.length}`) };
    logs.push(racer.log);
    await program.call('race', racer.log);
    await progress(racer);
    return racer;
  };
  const programs = await Promise.all(Array.from({ length: 8 }, prepare));
  const racers = [];
  for (const program of programs.splice(0, 3)) racers.push(await race(program));

  for (let round = 0; round < 40; round++) {
    const [victim, witness] = [racers[round % 3], racers[(round + 1) % 3]];
    await delay(Math.random() * 3);
    const stopped = round % 10 === 9 ? racers : [victim];
    for (const { program } of stopped) program.signal('SIGSTOP');
    // Wherever a process is stopped, the others go on.
    if (stopped.length === 1) await progress(witness);
    for (const { program } of stopped) program.signal('SIGCONT');
    await progress(victim);
    if (round % 8 !== 7) continue;
    await victim.program.kill();
    racers[round % 3] = await race(programs.pop());
  }
  await Promise.all(racers.map(({ program }) => program.kill()));

  const { transport, peers } = await hostFleet('race', { folder });
  lasting(transport);
  const history = logs.flatMap(operationsIn);
  const end = Number(process.hrtime.bigint() / 1000n);
  const last = { start: end, end, input: {}, output: await peers.read('raced', {}) };
  expect(checkLinearizable(compareAndSwap, [...history, last]).explanation).toBeUndefined();

  const swaps = history.filter(({ input, end }) => input.next && end);
  const wins = swaps.filter(({ input, output }) => output === input.next);
  expect(Math.min(wins.length, swaps.length - wins.length)).toBeGreaterThan(10);
  // The check can fail: a record that went back is found.
  const first = wins.reduce((a, b) => (a.end < b.end ? a : b));
  const wentBack = { ...last, start: history[60].end, end: history[60].end, output: first.output };
  const early = history.filter(({ start }) => start < wentBack.end);
  expect(checkLinearizable(compareAndSwap, [...early, wentBack]).linearizable).toBe(false);

  await peers.swap('raced', last.output, 'the end', {});
  const left = fs.readdirSync(join(folder, fs.readdirSync(folder)[0]), { recursive: true });
  expect(left.sort()).toEqual([`${transport.id}.sock`, 'record', expect.stringMatching(/^record\/\d+$/)]);
});
