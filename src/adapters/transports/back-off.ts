const FIRST_MS = 25;
const LONGEST_MS = 1000;

/** The pause after `failures` failed attempts in a row. It has jitter, so that a fleet does not redial in step. */
export function backOffMs(failures: number): number {
  return Math.min(LONGEST_MS, FIRST_MS * 2 ** (failures - 1)) * (0.5 + Math.random() / 2);
}
