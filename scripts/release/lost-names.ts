/** Throws, naming each, if the release had names that today's build lacks. New names are welcome. */
export function expectNoneLost(released: readonly string[], today: readonly string[]): void {
  if (released.length === 0) throw new Error('No names were found in the release, so nothing was compared.');
  const kept = new Set(today);
  const lost = released.filter((name) => !kept.has(name));
  if (lost.length > 0) throw new Error(lost.map((name) => `${name} is gone.`).join('\n'));
}
