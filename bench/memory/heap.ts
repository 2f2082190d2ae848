import { setTimeout as delay } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

setFlagsFromString('--expose-gc');
const collect: () => void = runInNewContext('gc');

export interface Bytes {
  readonly heap: number;
  readonly buffers: number;
}

/** What this process still holds once its garbage is gone. */
export async function liveBytes(): Promise<Bytes> {
  // Array buffers are freed some time after the collection that finds them dead.
  for (let pass = 0; pass < 3; pass++) {
    await delay(20);
    collect();
  }
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return { heap: heapUsed, buffers: arrayBuffers };
}
