export type { AccessOptions } from '../adapters/front/access.js';
export type { Front, ListenOptions } from '../adapters/front/listening.js';
export type { FrontOptions, ServedRequest } from '../adapters/front/settings.js';
export { type HttpFrontOptions, httpHandler, serveHttp } from '../adapters/http/http-front.js';
export { httpOrigin } from '../adapters/http/http-origin.js';
export { webdavOrigin } from '../adapters/http/webdav-origin.js';
export type { RemoteOriginOptions } from '../adapters/remote/server-address.js';
