/** An object that came from outside, none of whose fields can be trusted to have a type. */
export type Fields = Readonly<Record<string, unknown>>;

/** Anything but an object has no fields. */
export function fieldsOf(value: unknown): Fields {
  return typeof value === 'object' && value !== null ? (value as Fields) : {};
}

/** Text that is not a JSON object has no fields. */
export function parseFields(json: string): Fields {
  try {
    return fieldsOf(JSON.parse(json));
  } catch {
    return {};
  }
}
