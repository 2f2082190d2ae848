import { invalid } from '../core/arguments.js';

const MAX_DEPTH = 200;

/**
 * A readable text that is equal for two values exactly when they are deeply equal. The order of an object's properties
 * and of a Map's or Set's entries does not count. Of a class instance, only the name and public fields do.
 */
export function structureOf(value: unknown, depth = 0): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'bigint') return `${value}n`;
  if (typeof value === 'function' || typeof value === 'symbol')
    throw invalid('each part of a state or value', 'data', value);
  if (typeof value !== 'object' || value === null) return String(value);
  if (depth === MAX_DEPTH) throw invalid('a state or value', `free of cycles and at most ${MAX_DEPTH} deep`, value);

  const inner = (part: unknown): string => structureOf(part, depth + 1);
  if (Array.isArray(value)) return `[${Array.from(value, inner).join(', ')}]`;
  if (value instanceof Date) return `Date(${value.getTime()})`;
  if (value instanceof Uint8Array) return `Bytes(${value.join(' ')})`;
  if (value instanceof ArrayBuffer) return `ArrayBuffer(${new Uint8Array(value).join(' ')})`;
  if (value instanceof Set) return `Set${unordered(Array.from(value, inner))}`;
  if (value instanceof Map) return `Map${unordered(Array.from(value, ([k, v]) => `${inner(k)} => ${inner(v)}`))}`;
  const kind: unknown = Object.getPrototypeOf(value)?.constructor?.name;
  const fields = Object.entries(value).map(([k, v]) => `${/^\w+$/.test(k) ? k : JSON.stringify(k)}: ${inner(v)}`);
  return (kind === undefined || kind === 'Object' ? '' : String(kind)) + unordered(fields);
}

function unordered(parts: string[]): string {
  return `{${parts.sort().join(', ')}}`;
}
