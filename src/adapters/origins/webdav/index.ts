import { checkCallOptions, checkOptions } from '../../../core/arguments.js';
import { READ_OPTIONS } from '../../../core/blobs.js';
import { checkRemove, checkWrite, withLeftOut } from '../../../core/origins.js';
import { byPath, checkPath } from '../../../core/paths.js';
import type { WritableOrigin } from '../../../core/storage.js';
import { HttpClient } from '../http/client.js';
import { HttpFiles } from '../http/files.js';
import {
  noDirectory,
  REMOTE_ORIGIN_OPTIONS,
  type RemoteOriginOptions,
  serverAddress,
} from '../remote/server-address.js';
import { findResources } from './properties.js';
import { WebdavWriter } from './writer.js';

/**
 * The tree below `url` on a WebDAV server. A file's version is its ETag, and every change is conditional on it.
 * It connects when first used, and needs no closing.
 */
export function webdavOrigin(url: string | URL, options: RemoteOriginOptions = {}): WritableOrigin {
  checkOptions('webdavOrigin', options, REMOTE_ORIGIN_OPTIONS);
  const address = serverAddress(url, ['http', 'https'], options);
  const client = new HttpClient(address);
  const files = new HttpFiles(client, address.base);
  const writer = new WebdavWriter(address, client, files);

  const origin: WritableOrigin = {
    id: address.id,

    async list(path, call) {
      checkCallOptions('list', call);
      const leftOut: string[] = [];
      const found = await findResources(client, address.base, {
        path: checkPath(path),
        depth: 1,
        signal: call?.signal,
        onLeftOut: (name) => name !== undefined && leftOut.push(name),
      });
      const infos = found.map(({ info }) => info);
      if (infos.find((info) => info.path === path)?.kind !== 'directory') throw noDirectory(address, path);
      return withLeftOut(infos.filter((info) => info.path !== path).sort(byPath), leftOut);
    },

    async stat(path, call) {
      checkCallOptions('stat', call);
      const signal = call?.signal;
      const [found] = await findResources(client, address.base, { path: checkPath(path), depth: 0, signal });
      if (found) return found.info;
      if (path === '/') throw noDirectory(address, path);
      // A share that is switched off answers 404 for everything, which must not look like a deletion. This then throws.
      await origin.stat('/', call);
      return undefined;
    },

    async read(path, call) {
      checkCallOptions('read', call, READ_OPTIONS);
      const info = await origin.stat(path, { signal: call?.signal });
      // Some servers answer a GET of a directory with a page, and others with a refusal.
      return info?.kind === 'file' ? files.read(path, call) : undefined;
    },

    async write(path, data, call) {
      checkWrite(data, call);
      await origin.stat('/', { signal: call.signal });
      return writer.write({ path: checkPath(path), ifVersion: call.ifVersion, signal: call.signal }, data);
    },

    async remove(path, call) {
      checkRemove(call);
      await origin.stat('/', { signal: call.signal });
      await writer.remove({ path: checkPath(path), ifVersion: call.ifVersion, signal: call.signal });
    },

    async removeDirectory(path, call) {
      checkCallOptions('removeDirectory', call);
      if (await origin.stat(path, call)) await writer.removeDirectory(path, call?.signal);
    },
  };
  return origin;
}
