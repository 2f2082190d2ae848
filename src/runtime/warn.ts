const runtime = (globalThis as { process?: { emitWarning?(message: string, type: string): void } }).process;

/** Tells the operator of trouble that no listener has taken: as a process warning, or in a browser on the console. */
export function warn(message: string): void {
  if (runtime?.emitWarning) runtime.emitWarning(message, 'CoveyWarning');
  else console.warn(`CoveyWarning: ${message}`);
}
