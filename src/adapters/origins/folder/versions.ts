import type { BigIntStats } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { FileInfo } from '../../../core/storage.js';

/** File systems stamp changes from a clock that moves in steps: of up to 10 ms on Linux, and 16 on Windows. */
const TICK_MS = 20;

type Stamps = Pick<BigIntStats, 'size' | 'mtimeNs' | 'ctimeNs' | 'ino'>;

/** The time of the last status change is part of it because, unlike the modification time, no program can set it back. */
export function versionOf({ size, mtimeNs, ctimeNs, ino }: Stamps): string {
  return [size, mtimeNs, ctimeNs, ino].map((field) => field.toString(36)).join('.');
}

/** Undefined for a socket, pipe or device. */
export function infoOf(path: string, stats: BigIntStats): FileInfo | undefined {
  if (stats.isFile()) return fileInfoOf(path, stats);
  return stats.isDirectory() ? { ...fileInfoOf(path, stats), kind: 'directory', size: 0 } : undefined;
}

export function fileInfoOf(path: string, stamps: Stamps): FileInfo {
  const modifiedAt = Number(stamps.mtimeNs / 1_000_000n);
  return { path, kind: 'file', size: Number(stamps.size), modifiedAt, version: versionOf(stamps) };
}

/**
 * A second change within one tick would leave a file's stamps as they are. So a file that has only just changed is
 * looked at again once that tick is over.
 */
export async function stableStats(look: () => Promise<BigIntStats>): Promise<BigIntStats> {
  const stats = await look();
  const ageMs = Date.now() - Number(stats.ctimeMs);
  if (!stats.isFile() || Math.abs(ageMs) >= TICK_MS) return stats;
  await sleep(TICK_MS - ageMs);
  return look();
}

let lastStampMs = 0;

/** A modification time, in seconds, that no other write of this process has: these need not wait for a tick to end. */
export function freshStampSeconds(): number {
  const nowMs = Date.now();
  lastStampMs = Math.abs(lastStampMs - nowMs) < 1 ? lastStampMs + 0.005 : nowMs;
  return lastStampMs / 1000;
}
