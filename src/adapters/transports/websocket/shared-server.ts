// Given a server and a path, `ws` answers every upgrade at another path with 400, which would break the application's
// own WebSocket endpoints. So it is given a stand-in for the server, which shows it only the upgrades that are its own.

type Listener = (request: { url?: string }, ...rest: unknown[]) => void;

/** What `ws` and the relay call on an HTTP or HTTPS server. */
export interface HttpServer {
  on(event: string, listener: Listener): unknown;
  removeListener(event: string, listener: Listener): unknown;
  listeners?(event: string): unknown[];
  address(): unknown;
}

/** The path that each relay's `upgrade` listener serves. */
const relayPaths = new WeakMap<object, string>();

/** A view of `server` for one `WebSocketServer`, without the upgrades that other listeners should answer. */
export function onlyAt(path: string, server: HttpServer): HttpServer {
  let onUpgrade: Listener | undefined;
  const filter: Listener = (request, ...rest) => {
    const asked = request.url?.split('?')[0];
    // Node leaves an upgrade open until a listener answers. If only relays listen and none has this path, the first
    // passes it to `ws`, which refuses it.
    const listeners = (server.listeners?.('upgrade') ?? []) as object[];
    const unclaimed = listeners.every((listener) => relayPaths.has(listener) && relayPaths.get(listener) !== asked);
    if (asked === path || (unclaimed && listeners[0] === filter)) onUpgrade?.(request, ...rest);
  };
  relayPaths.set(filter, path);
  return {
    on(event, listener) {
      if (event === 'upgrade') onUpgrade = listener;
      return server.on(event, event === 'upgrade' ? filter : listener);
    },
    removeListener: (event, listener) => server.removeListener(event, event === 'upgrade' ? filter : listener),
    address: () => server.address(),
  };
}
