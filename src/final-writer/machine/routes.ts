import type { FinalWriterMessage, Message } from '../messages.js';

/** Which kind of node sends each message to which, leases aside. A machine ignores a message that comes another way. */
const ROUTES = {
  'client-to-server': [
    'report',
    'watch',
    'fetch',
    'probe',
    'receiving',
    'give-up',
    'have',
    'lost',
    'invalidated',
    'close',
    'abandon',
    'publish',
    'list',
    'find-keepers',
    'search',
    'keeping',
    'resolve',
    'removals',
    'copy-gone',
  ],
  'server-to-client': [
    'current',
    'serve',
    'queued',
    'miss',
    'invalidate',
    'changed',
    'forget',
    'stamped',
    'closed',
    'listing',
    'keepers',
    'resolved',
    'upkeep',
  ],
  'server-to-server': ['search', 'hello', 'news', 'want', 'census', 'census-result'],
  'client-to-client': ['content', 'held', 'offer', 'offer-answer'],
} as const;

type Route = keyof typeof ROUTES;

/** The messages that take one route. */
export type Routed<R extends Route> = Message<(typeof ROUTES)[R][number]>;

export function travels<R extends Route>(route: R, message: FinalWriterMessage): message is Routed<R> {
  const types: readonly string[] = ROUTES[route];
  return types.includes(message.type);
}
