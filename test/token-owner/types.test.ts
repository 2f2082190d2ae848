import { expect, test } from 'vitest';
import { compileErrors, compilerOptionsOf } from '../../scripts/compile.js';

const code = `
import { type Cache, createCache, type Keyspace, type Loader } from 'covey-cache';
type User = { roles: string[]; nickname?: string };
type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function is<Expected>(): <Actual>(actual: Promise<Actual>, same: Same<Actual, Expected>) => void;
declare const find: () => Promise<User>;
declare const maybe: () => Promise<User | undefined>;
declare const loader: Loader<User>;
const users = createCache<User>();
const mixed = createCache();

// The loader's type.
is<User>()(users.getOrSet('k', find), true);
is<User>()(users.namespace('n').getOrSet('k', async (key, { signal }) => ({ roles: [key, signal.reason] })), true);
is<User | undefined>()(users.getOrSet('k', maybe), true);
is<User | undefined>()(users.getOrSet('k', loader), true);
is<User | undefined>()(users.getOrSet('k', (key) => (key ? find() : undefined)), true);
is<User>()(mixed.getOrSet('k', find, { tagsFor: (user) => user.roles }), true);
is<User | undefined>()(mixed.getOrSet('k', maybe, { ttlFor: (user) => user.roles.length }), true);
is<number>()(mixed.getOrSet('k', (key) => key.length), true);
export const one: User = await createCache<User | string>().getOrSet('k', find);
export const generic = <T,>(cache: Cache<T>, load: () => Promise<T>): Promise<T> => cache.getOrSet('k', load);
mixed.wrap((id: number) => find().then((user) => (id ? user : undefined)), {
  key: (id) => id.toFixed(),
  tags: (id) => [id.toFixed()],
  tagsFor: (user) => user.roles,
});
is<string | undefined>()(createCache({ loadMany: (keys) => keys.map((key) => key || new Error()) }).get('k'), true);
// @ts-expect-error
users.getOrSet('k', () => 7);
// @ts-expect-error
export const unchecked: User = await users.getOrSet('k', maybe);

// What compiled with the last release.
export const literal = (await createCache<number>().getOrSet('k', () => 0)) === 5;
export const empty = (await createCache<string[]>().getOrSet('k', () => []))?.includes('x');
export const optional = (await users.getOrSet('k', () => ({ roles: [] })))?.nickname;
export const union = (await createCache<'a' | 'b'>().getOrSet('k', () => 'a')) === 'b';
export const tagged = await createCache<{ kind: 'a' } | { kind: 'b' }>().getOrSet('k', async () => ({ kind: 'a' }));
export const pair = await createCache<[number, string]>().getOrSet('k', () => [1, 'x']);
export const untyped = (await createCache<any>().getOrSet('k', () => 1)).anything;
export const passed = <T,>(cache: Keyspace<T>, load: Loader<T>): Promise<T | undefined> => cache.getOrSet('k', load);
export const widened: Cache<unknown> = users;
export const view: Keyspace<unknown> = users;
export const broader: Keyspace<User | string> = users;
export const anything: Keyspace<any> = users;
export const result: ReturnType<typeof users.getOrSet> = Promise.resolve(undefined);
export const args: Parameters<typeof users.getOrSet> = ['k', loader];
`;

test("getOrSet gives its loader's type, and what compiled before still does", () => {
  const snippet = { file: 'uses.mts', path: 'uses', line: 1, code };
  expect(compileErrors([snippet], '.', compilerOptionsOf('.'))).toEqual([]);
});
