const RESOLVED = Promise.resolve();

/** Runs `work` in a microtask. Unlike `queueMicrotask`, this is not held back by Jest's fake timers, and costs less in Node. */
export function soon(work: () => void): void {
  void RESOLVED.then(work);
}
