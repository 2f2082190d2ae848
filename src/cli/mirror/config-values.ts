import { folderOrigin } from '../../adapters/origins/folder/index.js';
import { ftpOrigin } from '../../adapters/origins/ftp/index.js';
import { httpOrigin } from '../../adapters/origins/http/index.js';
import { webdavOrigin } from '../../adapters/origins/webdav/index.js';
import { checkBoolean, checkInteger, checkText, invalid } from '../../core/arguments.js';
import { show } from '../../core/errors.js';
import { checkPath, isWithin, MAX_PATH_LENGTH } from '../../core/paths.js';
import type { Origin } from '../../core/storage.js';
import type { MountOptions } from '../../demand-delivery/index.js';
import { readSmallFile, type Setting } from './config-file.js';

const DAY_MS = 86_400_000;
const MOUNT_OPTIONS = ['listings', 'include', 'exclude', 'lifetimes', 'lifetimeMs'] as const;

export function durationMs(setting: Setting | undefined, min = 1): number | undefined {
  return setting?.integer(min, DAY_MS);
}

/** A number of bytes, or a text such as "500 MB" or "1.5 GiB". */
export function sizeBytes(setting: Setting): number {
  return setting.check((name, value) => {
    if (typeof value !== 'string') return checkInteger(name, value, 1);
    const [, digits, prefix, binary] = /^\s*(\d+(?:\.\d+)?)\s*(?:([KMGT])(i)?)?B\s*$/i.exec(value) ?? [];
    if (digits === undefined) throw invalid(name, 'a number of bytes, or a size such as "500 MB" or "2 GiB"', value);
    const power = prefix ? 'KMGT'.indexOf(prefix.toUpperCase()) + 1 : 0;
    return checkInteger(name, Math.round(Number(digits) * (binary ? 1024 : 1000) ** power), 1);
  });
}

/** A text, or `{ "env": NAME }` to keep it out of the file. No error shows it. */
export function secret(setting: Setting): string {
  const { value } = setting;
  if (typeof value === 'string' && value !== '') return value;
  const variable = typeof value === 'object' && value !== null ? setting.fields('env').env : undefined;
  if (!variable) throw setting.wrong('must be a string that is not empty, or { "env": "VARIABLE" }.');
  const found: unknown = process.env[variable.text()];
  if (typeof found === 'string' && found !== '') return found;
  throw variable.wrong(`names the environment variable ${show(variable.value)}, which is not set.`);
}

/** Options of `node:tls`, from the PEM files that the setting names. */
export function tlsFiles(setting: Setting | undefined): object | undefined {
  const files = setting && Object.entries(setting.fields('key', 'cert', 'ca'));
  const contents = files?.map(([option, file]) => {
    const path = file.localPath();
    return [option, file.check(() => readSmallFile(path))];
  });
  return contents && Object.fromEntries(contents);
}

export function mounts(setting: Setting): {
  mounts: Record<string, Origin>;
  mountOptions: Record<string, MountOptions>;
} {
  const paths: string[] = [];
  const entries = setting.entries((path) => {
    checkPath(path, 'the path of a mount');
    const other = paths.find((known) => isWithin(path, known) || isWithin(known, path));
    if (other) throw new Error(`the mounts ${show(other)} and ${show(path)} overlap. Put them side by side.`);
    paths.push(path);
  });
  if (entries.size === 0) throw setting.wrong('needs an origin, such as "/debian": "https://example.org/debian/".');
  return {
    mounts: Object.fromEntries([...entries].map(([path, mount]) => [path, originOf(mount)])),
    mountOptions: Object.fromEntries([...entries].map(([path, mount]) => [path, optionsOf(mount)])),
  };
}

function optionsOf(mount: Setting): MountOptions {
  if (typeof mount.value === 'string') return {};
  const given = mount.entries();
  const patterns = (name: string): string[] | undefined =>
    given
      .get(name)
      ?.items()
      .map((item) => item.text());
  const lifetimes = given.get('lifetimes')?.entries((pattern) => checkText('a pattern', pattern, MAX_PATH_LENGTH));
  return {
    listings: given.get('listings')?.check(checkBoolean),
    include: patterns('include'),
    exclude: patterns('exclude'),
    lifetimes: lifetimes && Object.fromEntries([...lifetimes].map(([pattern, time]) => [pattern, time.integer(0)])),
    lifetimeMs: given.get('lifetimeMs')?.integer(0),
  };
}

function originOf(mount: Setting): Origin {
  if (typeof mount.value === 'string') return remoteOrigin(mount, {});
  const given = ['url', 'webdav', 'folder'].filter((key) => mount.entries().has(key));
  if (given[0] === 'folder') {
    const { folder = mount, id } = mount.fields('folder', 'id', ...MOUNT_OPTIONS);
    return folderOrigin(folder.localPath(), { id: id?.text() });
  }
  const fields = mount.fields(
    'url',
    'webdav',
    'folder',
    'id',
    'user',
    'password',
    'timeoutMs',
    'tls',
    'maxConnections',
    ...MOUNT_OPTIONS,
  );
  const url = fields.url ?? fields.webdav;
  if (!url || given.length > 1) throw mount.wrong('needs exactly one of url, webdav and folder.');
  const options = {
    id: fields.id?.text(),
    user: fields.user?.text(),
    password: fields.password && secret(fields.password),
    timeoutMs: durationMs(fields.timeoutMs),
    tls: tlsFiles(fields.tls),
    ...(fields.maxConnections && { maxConnections: fields.maxConnections.integer(1, 1024) }),
  };
  // An HTTP origin must know too: it then reads each reply's freshness, and finds a folder's page.
  const isHttp = fields.url !== undefined && /^\s*http/i.test(url.text());
  const listings = isHttp && { listings: fields.listings?.check(checkBoolean) };
  return remoteOrigin(url, { ...options, ...listings }, fields.webdav && webdavOrigin);
}

function remoteOrigin(setting: Setting, options: object, open?: (url: string, options: object) => Origin): Origin {
  const url = setting.text().trim();
  if (!/^(ht|f)tps?:/i.test(url)) {
    throw setting.wrong('must be an http, https, ftp or ftps URL. For a local folder, write { "folder": "PATH" }.');
  }
  return setting.check(() => (open ?? (/^f/i.test(url) ? ftpOrigin : httpOrigin))(url, options));
}
