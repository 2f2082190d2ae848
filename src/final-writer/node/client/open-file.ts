import type { Abortable } from '../../../core/adapters.js';
import { checkCallOptions, invalid } from '../../../core/arguments.js';
import { CoveyError, show } from '../../../core/errors.js';
import type { OpenFile } from '../../api.js';
import { MAX_FILE_BYTES } from '../../limits.js';
import type { CloseResult } from '../../machine/client/outputs.js';

type Publish = (data: Uint8Array, options: Abortable | undefined) => Promise<CloseResult>;

/** Checks content, and copies it, since the caller may go on to change its array. */
export function snapshot(path: string, data: unknown): Uint8Array {
  if (!(data instanceof Uint8Array)) throw invalid('data', 'a Uint8Array (encode text with TextEncoder)', data);
  if (data.length <= MAX_FILE_BYTES) return new Uint8Array(data);
  const text = `${show(path)} would have ${data.length} bytes; the limit is ${MAX_FILE_BYTES}. Split the file.`;
  throw new CoveyError('TOO_LARGE', text);
}

export class FileHandle implements OpenFile {
  readonly #path: string;
  readonly #publish: Publish;
  #data: Uint8Array | undefined;
  #written = false;
  #closing: Promise<CloseResult> | undefined;

  constructor(path: string, data: Uint8Array | undefined, publish: Publish) {
    this.#path = path;
    this.#data = data;
    this.#publish = publish;
  }

  get data(): Uint8Array | undefined {
    return this.#data;
  }

  write(data: Uint8Array): void {
    if (this.#closing) throw new CoveyError('CLOSED', `${show(this.#path)} has been closed. Open it again.`);
    this.#data = snapshot(this.#path, data);
    this.#written = true;
  }

  async close(options?: Abortable): Promise<CloseResult> {
    const data = this.#written && !this.#closing ? this.#data : undefined;
    // With nothing to publish there is nothing to abort. A close that was committed must not seem to fail when
    // repeated.
    checkCallOptions('close', data || !options?.signal?.aborted ? options : { ...options, signal: undefined });
    if (this.#closing) return this.#closing;
    this.#closing = data
      ? this.#publish(data, options).catch((error: unknown) => {
          this.#closing = undefined;
          throw error;
        })
      : Promise.resolve({ outcome: 'unchanged' });
    return this.#closing;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#written = false;
    this.#closing ??= Promise.resolve({ outcome: 'unchanged' });
  }
}
