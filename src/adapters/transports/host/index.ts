import { resolve } from 'node:path';
import type { Membership } from '../../../core/adapters.js';
import { checkOptions, checkText, invalid } from '../../../core/arguments.js';
import { outsideCalls } from '../../../runtime/call-context.js';
import { systemClock } from '../../../runtime/system-clock.js';
import { digestOf } from '../../shared/digest.js';
import type { ClosableTransport } from '../base.js';
import { checkId } from '../names.js';
import { HostMember } from './member.js';
import { defaultFolder } from './private-folder.js';

const MAX_PATH_LENGTH = 4096;
const READABLE_NAME_LENGTH = 12;

/**
 * Joins the processes of one user on one host that give the same name, however they were started: no port, list, primary
 * or server. Spread it into `createCache`. It does not keep an idle process alive.
 *
 * Each call makes a new member, which caches of different names may share. `folder` holds a private folder for each name.
 * Default: /tmp/covey-<user id>, or on Windows AppData\Local\covey in the user's profile.
 */
export async function hostFleet(
  name: string,
  options: { folder?: string } = {},
): Promise<{ transport: ClosableTransport; peers: Membership }> {
  checkId('the name of a host fleet', name);
  checkOptions('hostFleet', options, ['folder']);
  const folder = checkText('folder', options.folder ?? defaultFolder(), MAX_PATH_LENGTH);
  if (folder.includes('\0')) throw invalid('folder', 'a path', folder);
  // The digest keeps names apart. The letters before it are for whoever lists the folder.
  const ownName = `${name.slice(0, READABLE_NAME_LENGTH).replace(/\W/g, '_')}-${digestOf(name)}`;
  // Sockets and timers call back in the async context in which they were made, which must not be the caller's.
  return outsideCalls(() => HostMember.join(resolve(folder), ownName, systemClock));
}
