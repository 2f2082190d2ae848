import { randomUUID } from 'node:crypto';
import { type FileHandle, open, unlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Request } from './requests.js';

const REQUESTS_PER_BLOCK = 4096;

/**
 * Keeps the requests of the first replay for those at other sizes. The input cannot simply be read again: it may be a
 * pipe, or a log that is still growing.
 */
export class Recording implements AsyncDisposable {
  readonly #file: FileHandle;
  /** The length in bytes of each block in the file. A block is a JSON array of requests. */
  readonly #blocks: number[] = [];
  readonly #unwritten: Request[] = [];

  private constructor(file: FileHandle) {
    this.#file = file;
  }

  /** The file loses its name at once, so that the keys are gone however the command ends. */
  static async open(): Promise<Recording> {
    const path = join(tmpdir(), `covey-replay-${randomUUID()}`);
    const file = await open(path, 'wx+', 0o600);
    await unlink(path);
    return new Recording(file);
  }

  async *record(requests: AsyncIterable<Request> | Iterable<Request>): AsyncGenerator<Request> {
    for await (const request of requests) {
      if (this.#unwritten.push(request) === REQUESTS_PER_BLOCK) {
        const block = Buffer.from(JSON.stringify(this.#unwritten.splice(0)));
        await this.#file.appendFile(block);
        this.#blocks.push(block.length);
      }
      yield request;
    }
  }

  async *play(): AsyncGenerator<Request> {
    let position = 0;
    for (const length of this.#blocks) {
      const { buffer } = await this.#file.read(Buffer.alloc(length), 0, length, position);
      position += length;
      yield* JSON.parse(buffer.toString()) as Request[];
    }
    yield* this.#unwritten;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#file.close();
  }
}
