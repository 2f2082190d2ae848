import { existsSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import type { Cache, CacheOptions } from '../src/index.js';
import { createCache, memoryNetwork } from './built.js';

const PATIENCE_MS = 30_000;

function refuse(message: string): never {
  console.error(message);
  process.exit(2);
}

/** Call it before importing another cache, which could otherwise resolve to some tool's copy of any version. */
export function requirePeers(): void {
  if (existsSync(new URL('./node_modules/lru-cache', import.meta.url))) return;
  refuse('The caches that Covey is compared with are not installed. Run: npm ci --prefix bench');
}

/** Reads any of the `commands`, and `--name N` for each of the sizes. */
export function readArguments<Sizes extends Record<string, number>>(
  args: string[],
  commands: readonly string[],
  defaults: Sizes,
): { chosen: string[]; sizes: Sizes } {
  const options = Object.fromEntries(Object.keys(defaults).map((name) => [name, { type: 'string' as const }]));
  const { values, positionals } = parseArgs({ args, options, allowPositionals: true, strict: false });
  const given = Object.entries(values).map(([name, text]) => [name, Number(`${text}`)] as const);
  const usable = given.every(([name, size]) => Object.hasOwn(defaults, name) && Number.isInteger(size) && size > 0);
  if (!usable || !positionals.every((name) => commands.includes(name))) {
    const sizes = Object.entries(defaults).map(([name, size]) => `[--${name} ${size}]`);
    refuse(`Arguments: ${[...commands.map((name) => `[${name}]`), ...sizes].join(' ')}`);
  }
  return { chosen: positionals, sizes: { ...defaults, ...Object.fromEntries(given) } };
}

export async function until(what: string, condition: () => boolean | Promise<boolean>): Promise<void> {
  const deadline = performance.now() + PATIENCE_MS;
  while (!(await condition())) {
    if (performance.now() > deadline) throw new Error(`Gave up waiting until ${what}.`);
    await delay(10);
  }
}

export function leasesGranted<V>(cache: Cache<V>): Promise<void> {
  const leased = (): boolean =>
    cache.stats().peers.every(({ state, leaseLeftMs }) => state === 'ready' && leaseLeftMs > 0);
  return until('the node has a lease from every peer', leased);
}

/** Nodes in this process. A fleet of one is a local cache. */
export async function localFleet<V>(size: number, options: CacheOptions<V>): Promise<[Cache<V>, ...Cache<V>[]]> {
  if (size === 1) return [createCache(options)];
  const network = memoryNetwork();
  const peers = Array.from({ length: size }, (_, index) => `node-${index}`);
  const fleet = peers.map((id) => createCache({ ...options, transport: network.transport(id), peers }));
  await Promise.all(fleet.map(leasesGranted));
  return fleet as [Cache<V>, ...Cache<V>[]];
}

/** Each round starts one further along, so that nobody always runs first or last. */
export function inTurn<T>(items: readonly T[], round: number): T[] {
  const first = round % items.length;
  return [...items.slice(first), ...items.slice(0, first)];
}

/** Runs `step` for each index below `count`, with `lanes` of them under way at a time. */
export async function inLanes(count: number, lanes: number, step: (index: number) => Promise<unknown>): Promise<void> {
  let next = 0;
  const lane = async (): Promise<void> => {
    while (next < count) await step(next++);
  };
  await Promise.all(Array.from({ length: lanes }, lane));
}

export const verdict = (met: boolean): string => (met ? 'met' : 'MISSED');
