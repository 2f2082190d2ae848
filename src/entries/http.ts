export { type HttpOriginOptions, httpOrigin } from '../adapters/origins/http/index.js';
export type { RemoteOriginOptions } from '../adapters/origins/remote/server-address.js';
export { webdavOrigin } from '../adapters/origins/webdav/index.js';
export type { AccessOptions } from '../adapters/servers/access.js';
export {
  type HttpFrontOptions,
  type HttpHandlerOptions,
  httpHandler,
  serveHttp,
} from '../adapters/servers/http/index.js';
export type { Front, ListenOptions } from '../adapters/servers/listening.js';
export type { FrontOptions, ServedRequest } from '../adapters/servers/settings.js';
