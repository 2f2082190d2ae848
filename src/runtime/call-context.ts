/**
 * The async context of one call: what every `AsyncLocalStorage` held when the application made it.
 *
 * A node's work is woken by whatever comes next: another call, a frame or a timer. Left alone, a loader would inherit the
 * context of that event, and one that reads its tenant from there would cache one tenant's data under another's key.
 */
export interface CallContext {
  runInAsyncScope<T>(work: () => T): T;
}

interface AsyncHooks {
  AsyncResource: new (type: string) => CallContext;
}

// Not an import, which would keep the root entry point from loading in a browser.
const runtime = (globalThis as { process?: { getBuiltinModule?(id: string): unknown } }).process;
const AsyncResource = (runtime?.getBuiltinModule?.('node:async_hooks') as AsyncHooks | undefined)?.AsyncResource;

/** Stands in where nothing can leak: the platform has no async context, or the call hands over no function. */
export const WITHOUT_CONTEXT: CallContext = { runInAsyncScope: (work) => work() };

/** The context of the code that is running now. */
export function captureContext(): CallContext {
  return AsyncResource ? new AsyncResource('Covey') : WITHOUT_CONTEXT;
}

/** The names of the symbols under which Node keeps a resource's stores: up to Node 22, and from Node 24. */
const STORE_SYMBOLS = ['kResourceStore', 'context_frame'];

/**
 * Node has no public way to leave every context at once. The context in which this module loads is nearly always empty,
 * but a framework may load it during its first request, so whatever that context holds is taken out.
 */
function emptyContext(): CallContext {
  const context = captureContext();
  for (const symbol of Object.getOwnPropertySymbols(context)) {
    if (STORE_SYMBOLS.includes(symbol.description ?? '')) Reflect.set(context, symbol, undefined);
  }
  return context;
}

const EMPTY = emptyContext();

/** Runs work that serves several calls, or none, in no caller's context. */
export function outsideCalls<T>(work: () => T): T {
  // A fresh context each time: `enterWith` in the application's code would otherwise stay in the shared one.
  return EMPTY.runInAsyncScope(captureContext).runInAsyncScope(work);
}

/** Runs `work` in `context`, or without one in no caller's context. */
export function runIn<T>(context: CallContext | undefined, work: () => T): T {
  return context ? context.runInAsyncScope(work) : outsideCalls(work);
}

/**
 * Ties `work` to the current async context. Use it for whatever a queue or an event will start later: p-queue, for one,
 * would otherwise run a waiting task in the context of the task that finished before it.
 */
export function bindContext<T>(work: () => T): () => T {
  const context = captureContext();
  return () => context.runInAsyncScope(work);
}
