import type { Attributes } from '@opentelemetry/api';
import { invalid } from '../../../core/arguments.js';
import { CoveyError } from '../../../core/errors.js';

/** The name of the default meter and tracer. */
export const SCOPE = 'covey-cache';

export function checkAttributes(attributes: Attributes | undefined = {}): Attributes {
  if (typeof attributes === 'object' && attributes !== null && !Array.isArray(attributes)) return { ...attributes };
  throw invalid('attributes', 'an object', attributes);
}

/** The value of `error.type`: a code or class name, for low cardinality. Never the message, which may name a key. */
export function errorType(error: unknown): string {
  if (error instanceof CoveyError) return error.code;
  return error instanceof Error ? error.name : '_OTHER';
}
