export { diskStore } from '../adapters/disk/index.js';
export { folderOrigin } from '../adapters/folder-origin/index.js';
export { tcpTransport } from '../adapters/tcp/index.js';
