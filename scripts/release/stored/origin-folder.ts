// A folder of real files that serves as a scenario's origin, and can be put out of reach.
import { mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { WritableOrigin } from 'covey-cache';
import type { Build } from '../entry-points.js';
import type { Files } from './content.js';

export function originOf(build: Build, folder: string): WritableOrigin {
  return build.folderOrigin(join(folder, 'origin'), { id: 'team-files' });
}

/** Writes and removes files behind the back of any cache. Each file appears whole, since a node may be polling. */
export function changeOrigin(folder: string, files: Files): void {
  for (const [path, data] of Object.entries(files)) {
    const file = join(folder, 'origin', path);
    if (data) {
      mkdirSync(dirname(file), { recursive: true });
      writeFileSync(join(folder, 'staged'), data);
      renameSync(join(folder, 'staged'), file);
    } else rmSync(file);
  }
}

/** Moves the origin's folder away, so that every call to it rejects with UNAVAILABLE. */
export function cutOffOrigin(folder: string): void {
  renameSync(join(folder, 'origin'), join(folder, 'away'));
}

export function restoreOrigin(folder: string): void {
  renameSync(join(folder, 'away'), join(folder, 'origin'));
}
