import { CoveyError } from '../../../core/errors.js';
import { joinPath } from '../../../core/paths.js';
import { tolerate } from '../../shared/file-system/errno.js';
import { namesBelow, urlOf } from '../../shared/url-paths.js';
import { noDirectory, type ServerAddress } from '../remote/server-address.js';
import type { HttpClient, Reply } from './client.js';
import { type HttpFiles, isMissing } from './files.js';
import { type IndexEntry, isGeneratedIndex, linkedEntries, parseIndex } from './index-parser.js';
import { ABSENT_NAME, isRenamed, OWN_PAGE } from './pages.js';

/** How another mirror's front points from a folder's own page to the folder's listing. */
const LISTING_LINK = '<?format=json>; rel="index"';

export interface Folder {
  readonly entries: readonly IndexEntry[];
  /** The server showed the folder's own index.html, so the entries are only that page and what it links to. */
  readonly isOwnPage: boolean;
}

/** Finds the names in a web server's directories. */
export class HttpFolders {
  readonly #address: ServerAddress;
  readonly #client: HttpClient;
  readonly #files: HttpFiles;

  constructor(address: ServerAddress, client: HttpClient, files: HttpFiles) {
    this.#address = address;
    this.#client = client;
    this.#files = files;
  }

  async read(path: string, signal: AbortSignal | undefined): Promise<Folder> {
    const page = urlOf(this.#address.base, path, 'directory');
    const reply = await this.#get(page, signal);
    const isElsewhere = isRenamed(page, reply);
    if (isMissing(reply)) {
      reply.discard();
      throw isElsewhere ? reply.otherPage(page) : noDirectory(this.#address, path);
    }
    if (reply.status !== 200) throw reply.refusal();
    const bytes = await reply.bytes();
    const text = new TextDecoder().decode(bytes);
    const index = parseIndex(text, reply.url);
    const isGenerated = index !== undefined && isGeneratedIndex(text);
    // A redirect may lead to another directory's index, as a link does. One to the home page is a server's way of refusing.
    const isAbove = reply.url.origin === page.origin && namesBelow(reply.url, page) !== undefined;
    if (isElsewhere && (!isGenerated || isAbove)) throw reply.otherPage(page);
    const mayBeFile = !isGenerated || (reply.headers.etag ?? reply.headers['last-modified']) !== undefined;
    const listsOwnPage = isGenerated && index.some(({ name }) => name === OWN_PAGE);
    if (mayBeFile && !listsOwnPage && (await this.#isOwnPage(path, bytes.length, signal))) {
      const linked = linkedEntries(text, reply.url).filter(({ name }) => name !== OWN_PAGE);
      return { entries: [{ name: OWN_PAGE, kind: 'file', row: undefined }, ...linked], isOwnPage: true };
    }
    // A link to the parent alone makes no index of a notice, which would then empty the directory.
    const isBare = index !== undefined && !isGenerated && index.every(({ row }) => row === undefined);
    if (isBare && (await this.#probe(path, ABSENT_NAME, signal))) throw reply.otherPage(page);
    if (index) return { entries: index, isOwnPage: false };
    const advice = "Turn on the server's automatic index, or set listings to false.";
    throw new CoveyError('UNAVAILABLE', `${page} is not a directory index. ${advice}`);
  }

  async #get(page: URL, signal: AbortSignal | undefined): Promise<Reply> {
    const request = { method: 'GET', headers: { accept: 'text/html, application/json' }, signal };
    const reply = await this.#client.send({ ...request, url: page });
    if (reply.headers.link !== LISTING_LINK) return reply;
    reply.discard();
    return this.#client.send({ ...request, url: new URL('?format=json', page) });
  }

  async #isOwnPage(path: string, size: number, signal: AbortSignal | undefined): Promise<boolean> {
    const file = await this.#probe(path, OWN_PAGE, signal);
    if (file?.kind !== 'file' || (file.size !== size && !(file.provisional && file.size === 0))) return false;
    // A server under maintenance gives one page for every path, index.html among them.
    return (await this.#probe(path, ABSENT_NAME, signal)) === undefined;
  }

  #probe(folder: string, name: string, signal: AbortSignal | undefined): ReturnType<HttpFiles['probe']> {
    return this.#files.probe(joinPath(folder, name), { signal }).catch(tolerate('FORBIDDEN'));
  }
}
