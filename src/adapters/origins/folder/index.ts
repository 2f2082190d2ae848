import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { Abortable } from '../../../core/adapters.js';
import { checkCallOptions, checkOptions, checkText } from '../../../core/arguments.js';
import { checkRange, READ_OPTIONS } from '../../../core/blobs.js';
import { CoveyError, show } from '../../../core/errors.js';
import { checkRemove, checkWrite } from '../../../core/origins.js';
import { checkPath, MAX_PATH_LENGTH } from '../../../core/paths.js';
import type { WritableOrigin } from '../../../core/storage.js';
import { errnoOf } from '../../shared/file-system/errno.js';
import { Confinement } from './confinement.js';
import { explain } from './explain.js';
import { listPath, readPath, statPath } from './reading.js';
import { FolderWriter } from './writing.js';

/**
 * A folder, local or mounted, as an origin. No path leads out of it. While the folder itself is missing, the origin is
 * unreachable. `id` defaults to the folder's file URL: set it if machines mount the folder at different paths.
 */
export function folderOrigin(folder: string, options: { id?: string } = {}): WritableOrigin {
  checkOptions('folderOrigin', options, ['id']);
  const root = resolve(checkText('folder', folder, MAX_PATH_LENGTH));
  const writer = new FolderWriter();

  async function inFolder<T>(
    verb: string,
    path: string,
    call: Abortable | undefined,
    act: (folder: Confinement) => Promise<T>,
  ): Promise<T> {
    checkPath(path);
    try {
      const result = await act(await Confinement.of(root));
      // If the folder was unmounted during the call, every file looks deleted. Check again, to report UNAVAILABLE.
      if (result === undefined) await Confinement.of(root);
      return result;
    } catch (error) {
      call?.signal?.throwIfAborted();
      if (errnoOf(error) === 'CONFLICT') await Confinement.of(root);
      throw explain(verb, path, error);
    }
  }

  return {
    id: options.id === undefined ? pathToFileURL(root).href : checkText('id', options.id, MAX_PATH_LENGTH),

    async list(path, call) {
      checkCallOptions('list', call);
      const infos = await inFolder('list', path, call, (folder) => listPath(folder, path, call?.signal));
      if (infos) return infos;
      throw new CoveyError('NOT_FOUND', `there is no directory ${show(path)}.`);
    },

    async stat(path, call) {
      checkCallOptions('stat', call);
      return inFolder('look up', path, call, (folder) => statPath(folder, path));
    },
    async read(path, call) {
      checkCallOptions('read', call, READ_OPTIONS);
      return inFolder('read', path, call, (folder) => readPath(folder, path, checkRange(call), call?.signal));
    },
    async write(path, data, call) {
      checkWrite(data, call);
      return inFolder('write', path, call, (folder) => writer.write(folder, path, data, call));
    },

    async remove(path, call) {
      checkRemove(call);
      await inFolder('remove', path, call, (folder) => writer.remove(folder, path, call).then(() => true));
    },

    async removeDirectory(path, call) {
      checkCallOptions('removeDirectory', call);
      await inFolder('remove', path, call, (folder) => writer.removeDirectory(folder, path));
    },

    async treeId(call) {
      checkCallOptions('treeId', call);
      return (await Confinement.of(root)).treeId;
    },
  };
}
