// What `httpOrigin` makes of the web servers that it meets, in virtual time. Each kind wraps an ordinary origin.
import { CoveyError } from '../../src/core/errors.js';
import { CONTENT_HASH, UNVALIDATED } from '../../src/core/file-versions.js';

const isFile = (info) => info?.kind === 'file';

/** Changes how files are described: by `looked` where only headers are seen, and by `read` where the content is. */
function describing(origin, { looked, listed = looked, read = (info) => info }) {
  const probe = async (path) => {
    const info = await origin.stat(path);
    return isFile(info) ? looked(info) : info;
  };
  return {
    ...origin,
    probe,
    stat: probe,
    list: async (path) => (await origin.list(path)).map((info) => (isFile(info) ? listed(info) : info)),
    async read(path, { known: _, ...options } = {}) {
      const file = await origin.read(path, options);
      return file && { info: read(file.info), body: file.body };
    },
  };
}

/** A bucket. `freshness` is what its replies allow. */
export function withoutListings(origin, freshness?) {
  const list = () => Promise.reject(new CoveyError('FORBIDDEN', 'nothing is listed.'));
  return { ...describing(origin, { looked: (info) => ({ ...info, freshness }) }), listings: false, list };
}

/** Its replies are chunked. */
export function withoutSizes(origin) {
  return describing(origin, { looked: (info) => ({ ...info, size: 0, provisional: true }) });
}

/** Only a file's row in the index shows a change. */
export function withoutValidators(origin) {
  return describing(origin, {
    looked: (info) => ({ ...info, version: UNVALIDATED, provisional: true }),
    listed: (info) => ({ ...info, version: `${UNVALIDATED} row ${info.version}` }),
    read: (info) => ({ ...info, version: CONTENT_HASH + info.version }),
  });
}

/** The page of `directory` links only to `linked`. */
export function withOwnPage(origin, directory, linked) {
  const page = {
    path: `${directory}/index.html`,
    kind: 'file',
    size: 0,
    modifiedAt: 0,
    version: '1',
    hidesListing: true,
  };
  return {
    ...origin,
    async list(path) {
      const infos = await origin.list(path);
      return path === directory ? [page, ...infos.filter((info) => linked.includes(info.path))] : infos;
    },
  };
}

/** The root holds links to itself under these names. */
export function withLoops(origin, names) {
  const real = (path) => path.replace(new RegExp(`^(/(${names.join('|')}))+(?=/|$)`), '') || '/';
  const links = names.map((name) => ({ path: `/${name}`, kind: 'directory', size: 0, modifiedAt: 0, version: 'link' }));
  return {
    ...origin,
    list: async (path) => [...(await origin.list(real(path))), ...(real(path) === '/' ? links : [])],
    stat: (path) => origin.stat(real(path)),
    read: (path, options) => origin.read(real(path), options),
  };
}

/** Whenever `refuses()` holds, it forbids a file, or says that a directory does not exist. */
export function refusing(origin, refuses) {
  const unless =
    (method) =>
    (...args) =>
      refuses() ? Promise.reject(new CoveyError('FORBIDDEN', 'not now.')) : origin[method](...args);
  return {
    ...origin,
    ...(origin.probe && { probe: unless('probe') }),
    stat: unless('stat'),
    read: unless('read'),
    async list(path) {
      if (refuses()) throw new CoveyError('NOT_FOUND', 'not now.');
      const doubted = (info) => ({ ...info, size: 0, version: UNVALIDATED, problem: 'not now.' });
      return (await origin.list(path)).map((info) => (isFile(info) && refuses() ? doubted(info) : info));
    },
  };
}
