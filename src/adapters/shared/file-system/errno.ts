/** The code of a system error, such as "ENOENT". */
export function errnoOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

/** A rejection handler that turns the given system errors into undefined. */
export function tolerate(...codes: string[]): (error: unknown) => undefined {
  return (error) => {
    if (codes.includes(errnoOf(error) ?? '')) return undefined;
    throw error;
  };
}

export function isDiskFull(error: unknown): boolean {
  return ['ENOSPC', 'EDQUOT', 'EFBIG'].includes(errnoOf(error) ?? '');
}

/** Runs synchronous work, and turns the given system errors into undefined. */
export function attempt<T>(work: () => T, ...codes: string[]): T | undefined {
  try {
    return work();
  } catch (error) {
    return tolerate(...codes)(error);
  }
}
