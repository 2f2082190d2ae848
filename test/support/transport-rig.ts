import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import type { ClosableTransport } from '../../src/adapters/transports/base.js';
import type { Clock, Membership } from '../../src/core/adapters.js';
import { transportConformance } from '../../src/testing/transport-conformance.js';

export const bytes = (text: string) => new TextEncoder().encode(text);
export const until = <T>(check: () => T) => vi.waitFor(check, { timeout: 20_000, interval: 5 });

/** Runs the conformance suite on transports that are opened one at a time. */
export function conforms(name: string, open: (id: string) => ClosableTransport | Promise<ClosableTransport>) {
  const cases = transportConformance(
    async (ids) => {
      const transports = await Promise.all(ids.map(open));
      for (const transport of transports) transport.on('problem', () => {});
      return { transports, close: () => Promise.all(transports.map((transport) => transport.close())) };
    },
    { timeoutMs: 20_000 },
  );
  describe(name, () => {
    for (const { name, run } of cases) test(name, run);
  });
}

/** Records what a transport receives and reports, and closes it after the test. */
export function watch<T extends ClosableTransport>(transport: T) {
  const heard: string[] = [];
  const problems: string[] = [];
  transport.listen((from, frame) => heard.push(`${from} ${frame.length > 99 ? frame.length : Buffer.from(frame)}`));
  transport.on('problem', (error) => problems.push(error.message));
  onTestFinished(() => transport.close());
  return Object.assign(transport, { heard, problems });
}

/** Sends until the text arrives, as the link would. */
export function reaches(from: ClosableTransport, to: ClosableTransport & { heard: string[] }, text: string) {
  return until(() => {
    from.send(to.id, bytes(text));
    expect(to.heard).toContain(`${from.id} ${text}`);
  });
}

export function handClock(): Clock & { advance(ms: number): void } {
  let now = 0;
  const timers = new Set<{ at: number; callback: () => void }>();
  return {
    now: () => now,
    wallTime: () => now,
    setTimer(delayMs, callback) {
      const timer = { at: now + delayMs, callback };
      timers.add(timer);
      return () => void timers.delete(timer);
    },
    advance(ms) {
      const end = now + ms;
      for (;;) {
        const [next] = [...timers].sort((a, b) => a.at - b.at);
        if (!next || next.at > end) break;
        timers.delete(next);
        now = next.at;
        next.callback();
      }
      now = end;
    },
  };
}

/** A loopback server that lasts for one test. */
export async function serve(onSocket: (socket: Socket) => void) {
  const sockets: Socket[] = [];
  const server = createServer((socket) => {
    sockets.push(socket.on('error', () => {}));
    onSocket(socket);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  const { port } = server.address() as AddressInfo;
  return { port, id: `127.0.0.1:${port}`, sockets };
}

/** Stands before a loopback port, records the traffic, and can stop passing it on. */
export async function tap(target: () => number) {
  const traffic: Buffer[] = [];
  const pairs: [Socket, Socket][] = [];
  const front = await serve((near) => {
    const far = connect(target(), '127.0.0.1').on('error', () => {});
    for (const [from, to] of [
      [near, far],
      [far, near],
    ] as const) {
      from.pipe(to);
      from.on('data', (chunk) => traffic.push(chunk)).on('close', () => to.destroy());
    }
    pairs.push([near, far]);
  });
  return {
    ...front,
    pairs,
    traffic: () => Buffer.concat(traffic),
    freeze() {
      for (const socket of pairs.flat()) socket.unpipe().pause();
    },
  };
}

let fleets = 0;

/** The rules of `Membership`. Each call of `open` gives another client of one engine. */
export function keepsRegister(name: string, open: () => Membership | Promise<Membership>) {
  describe(name, () => {
    test('a swap stores only over the expected record, and gives the record as it stands', async () => {
      const [engine, fleet] = [await open(), `fleet-${++fleets}`];
      expect(await engine.read(fleet, {})).toBeUndefined();
      expect(await engine.swap(fleet, 'x', 'one', {})).toBeUndefined();
      expect(await engine.swap(fleet, '', 'one', {})).toBeUndefined();
      expect(await engine.swap(fleet, undefined, 'one', {})).toBe('one');
      expect(await engine.swap(fleet, undefined, 'two', {})).toBe('one');
      expect(await engine.swap(fleet, 'x', 'two', {})).toBe('one');
      expect(await engine.swap(fleet, 'one', '', {})).toBe('');
      expect(await engine.swap(fleet, undefined, 'two', {})).toBe('');
      expect(await engine.swap(fleet, '', '"節"\r\n\0🐦', {})).toBe('"節"\r\n\0🐦');
      expect(await engine.read(fleet, {})).toBe('"節"\r\n\0🐦');
    });

    test('fleets of any names are kept apart', async () => {
      const engine = await open();
      const names = ['a', 'A', 'a/b', 'a}', 'a*', 'a%002a', 'a\r\n', '\ud800', '\ud801'].map((n) => n + fleets);
      fleets++;
      for (const [i, fleet] of names.entries()) expect(await engine.swap(fleet, undefined, `${i}`, {})).toBe(`${i}`);
      for (const [i, fleet] of names.entries()) expect(await engine.read(fleet, {})).toBe(`${i}`);
    });

    test('clients that race lose no update', async () => {
      const fleet = `fleet-${++fleets}`;
      const engines = [await open(), await open(), await open()];
      const append = async (engine: Membership, who: number) => {
        let record = await engine.read(fleet, {});
        for (let done = 0; done < 10; ) {
          const next = `${record ?? ''}${who}`;
          record = await engine.swap(fleet, record, next, {});
          if (record === next) done++;
        }
      };
      await Promise.all(engines.map(append));
      const letters = [...((await engines[0].read(fleet, {})) ?? '')];
      expect(letters.sort().join('')).toBe('0'.repeat(10) + '1'.repeat(10) + '2'.repeat(10));
    });
  });
}

/** Lets a transport's checks run, one beat for each try, until `check` passes. */
export function beatUntil<T>(clock: { advance(ms: number): void }, check: () => T) {
  const beat = () => {
    clock.advance(2000);
    return check();
  };
  return vi.waitFor(beat, { timeout: 20_000, interval: 25 });
}
