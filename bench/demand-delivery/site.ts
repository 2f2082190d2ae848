import { execFile } from 'node:child_process';
import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { devNull, tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { createDirectoryServer, createEdge, type Edge } from 'covey-cache';
import { serveHttp } from 'covey-cache/http';
import { diskStore, folderOrigin, tcpTransport } from 'covey-cache/node';

/** Real nodes on loopback, with disk stores and HTTP fronts, over a temporary folder. */
export class Site implements AsyncDisposable {
  /** The origin's folder. Fill it before the first `addEdge`. */
  readonly root: string;
  readonly #folder: string;
  readonly #opened: { close(): Promise<void> }[] = [];
  #directory: string | undefined;

  private constructor(folder: string) {
    this.#folder = folder;
    this.root = join(folder, 'origin');
  }

  static async create(): Promise<Site> {
    const site = new Site(await mkdtemp(join(tmpdir(), 'covey-bench-')));
    await mkdir(site.root);
    return site;
  }

  async addEdge(maxBytes: number): Promise<{ edge: Edge; url: string }> {
    const mounts = { '/': folderOrigin(this.root) };
    const transport = this.#keep(await tcpTransport({ port: 0 }));
    if (!this.#directory) this.#keep(createDirectoryServer({ transport, mounts }));
    this.#directory ??= transport.id;
    const store = this.#keep(await diskStore(join(this.#folder, `store-${this.#opened.length}`)));
    const edge = this.#keep(createEdge({ transport, mounts, store, maxBytes, directories: [this.#directory] }));
    await edge.list('/');
    return { edge, url: this.#keep(await serveHttp(edge, { port: 0 })).url };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const opened of this.#opened.reverse()) await opened.close();
    await rm(this.#folder, { recursive: true, force: true });
  }

  #keep<T extends { close(): Promise<void> }>(opened: T): T {
    this.#opened.push(opened);
    return opened;
  }
}

/** Downloads with curl, and gives the seconds that curl took. */
export async function download(url: URL, expectedBytes: number): Promise<number> {
  const args = ['-fsS', '--noproxy', '*', '-o', devNull, '-w', '%{size_download} %{time_total}', url.href];
  const { stdout } = await promisify(execFile)('curl', args, { env: { ...process.env, LC_ALL: 'C' } });
  const [bytes, seconds = Number.NaN] = stdout.split(' ').map(Number);
  if (bytes !== expectedBytes) throw new Error(`${url} gave ${bytes} bytes, not ${expectedBytes}.`);
  return seconds;
}
