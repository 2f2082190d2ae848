// What the encoding needs to know of the kinds of objects.

interface BufferClass {
  alloc(size: number): Uint8Array;
  from(text: string, encoding: 'latin1'): Uint8Array;
  from(buffer: ArrayBufferLike, offset: number, length: number): { toString(encoding: 'latin1'): string };
  prototype: object;
}

const platform = globalThis as { Buffer?: BufferClass; process?: { getBuiltinModule?(id: string): unknown } };
export const NodeBuffer = platform.Buffer;

/** The names of the classes of typed arrays. */
export const TYPED_ARRAY = /^(Big)?(Ui|I)nt\d+(Clamped)?Array$|^Float\d+Array$/;

/**
 * The name of the built-in class that has this prototype, or '' for any other. It goes by name, not identity, because test
 * runners and `node:vm` have built-in classes of their own.
 */
export function kindOf(prototype: object | null): string {
  if (prototype === Object.prototype || prototype === null) return 'Object';
  if (prototype === Array.prototype) return 'Array';
  if (prototype === Date.prototype) return 'Date';
  if (prototype === NodeBuffer?.prototype) return 'Buffer';
  if (prototype === URL.prototype) return 'URL';
  const maker: unknown = Object.hasOwn(prototype, 'constructor') && prototype.constructor;
  const isClass = typeof maker === 'function';
  if (isClass && Function.prototype.toString.call(maker).includes('[native code]')) return maker.name;
  // A prototype with no members adds nothing that a copy could lose. Database drivers and `querystring` make rows that
  // inherit from an empty object, and fake timers make dates of an empty subclass.
  if (Reflect.ownKeys(prototype).length > (isClass ? 1 : 0)) return '';
  const inherited = kindOf(Object.getPrototypeOf(prototype));
  return inherited === (isClass ? 'Date' : 'Object') ? inherited : '';
}

/** The enumerable properties that a built-in object has besides its content, such as the `index` of a RegExp's match. */
export function namedProperties(value: object): string[] {
  if (ArrayBuffer.isView(value)) {
    // Listing the keys makes a string of every index. Node can tell without that whether there are any others.
    const bytes = value as Uint8Array;
    const util = platform.process?.getBuiltinModule?.('node:util') as
      | { isDeepStrictEqual(a: unknown, b: unknown): boolean }
      | undefined;
    return util?.isDeepStrictEqual(bytes, bytes.subarray()) ? [] : Object.keys(bytes).slice(bytes.length);
  }
  const names = Object.keys(value);
  return Array.isArray(value) ? names.filter((name) => !(/^(0|[1-9]\d*)$/.test(name) && +name < value.length)) : names;
}

/** V8 keeps at most this many properties inside an object whose constructor assigns none. */
const MAX_INLINE_PROPERTIES = 10;

const makers = Array.from({ length: MAX_INLINE_PROPERTIES + 1 }, () => {
  // biome-ignore lint/complexity/useArrowFunction: an arrow function is no constructor.
  return Object.assign(function () {}, { prototype: Object.prototype }) as unknown as new () => Record<string, unknown>;
});

/**
 * An empty plain object that will be given `count` properties. `{}` has room for exactly four, and keeps any more in a second
 * object. V8 sizes what a constructor makes by what its first objects came to hold, so each count has a constructor of its own.
 */
export function objectFor(count: number): Record<string, unknown> {
  return new (makers[Math.min(count, MAX_INLINE_PROPERTIES)] as (typeof makers)[number])();
}
