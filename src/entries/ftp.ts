export type { AccessOptions } from '../adapters/front/access.js';
export type { Front, ListenOptions } from '../adapters/front/listening.js';
export type { FrontOptions, ServedRequest } from '../adapters/front/settings.js';
export { type FtpFrontOptions, serveFtp } from '../adapters/ftp/ftp-front.js';
export { type FtpOriginOptions, ftpOrigin } from '../adapters/ftp/ftp-origin.js';
export type { RemoteOriginOptions } from '../adapters/remote/server-address.js';
