import type { PathProtocol } from 'covey-cache';

export type HttpRequest = { method: string; path: string; body: Uint8Array };
export type HttpReply = { status: number; headers: Record<string, string>; body: Uint8Array };

const resourceOf = (path: string): string => path.replace(/\?.*/s, '');

/** GET is cached for as long as the origin's max-age allows, until a PUT or DELETE of the same resource. */
export const httpProtocol: PathProtocol<HttpRequest, HttpReply> = {
  reads: ({ method, path }) => (method === 'GET' ? path : undefined),
  changes: ({ method, path }) => (['GET', 'HEAD', 'OPTIONS'].includes(method) ? [] : [resourceOf(path)]),
  dependsOn: (_reply, { path }) => [resourceOf(path)],
  lifetimeMs({ status, headers: { 'cache-control': control = '' } }) {
    if (![200, 404].includes(status) || /no-store|no-cache|private/i.test(control)) return 0;
    return 1000 * Number(/max-age=(\d+)/i.exec(control)?.[1] ?? 0);
  },
  outcome: ({ status }) => (status < 400 ? 'applied' : status < 500 ? 'refused' : 'unknown'),
  adapt: (reply, _request, ageMs) => ({ ...reply, headers: { ...reply.headers, age: `${Math.floor(ageMs / 1000)}` } }),
};
