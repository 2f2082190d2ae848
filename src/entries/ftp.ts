export { type FtpOriginOptions, ftpOrigin } from '../adapters/origins/ftp/index.js';
export type { RemoteOriginOptions } from '../adapters/origins/remote/server-address.js';
export type { AccessOptions } from '../adapters/servers/access.js';
export { type FtpFrontOptions, serveFtp } from '../adapters/servers/ftp/index.js';
export type { Front, ListenOptions } from '../adapters/servers/listening.js';
export type { FrontOptions, ServedRequest } from '../adapters/servers/settings.js';
