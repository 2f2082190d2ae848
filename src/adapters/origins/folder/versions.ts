import type { BigIntStats } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { FileInfo } from '../../../core/storage.js';

/** File systems stamp changes from a clock that moves in steps: of up to 10 ms on Linux, and 16 on Windows. */
const TICK_MS = 20;

type Stamps = Pick<BigIntStats, 'size' | 'mtimeNs' | 'ctimeNs' | 'ino'>;

/** A file's version. It includes ctime because, unlike the modification time, no program can set that back. */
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
 * Gives stats that any later change will alter. If a file is written, looked at and written again within one tick of
 * the file system's clock, both contents have the same version. So a file that has only just changed is looked at again
 * once that tick is over.
 */
export async function stableStats(look: () => Promise<BigIntStats>): Promise<BigIntStats> {
  const stats = await look();
  const ageMs = Date.now() - Number(stats.ctimeMs);
  if (!stats.isFile() || Math.abs(ageMs) >= TICK_MS) return stats;
  await sleep(TICK_MS - ageMs);
  return look();
}

let lastStampMs = 0;

/**
 * A modification time, in seconds, that no other write of this process has. Our own writes thus get distinct versions
 * without waiting for a tick to end.
 */
export function freshStampSeconds(): number {
  const nowMs = Date.now();
  lastStampMs = Math.abs(lastStampMs - nowMs) < 1 ? lastStampMs + 0.005 : nowMs;
  return lastStampMs / 1000;
}
