/** Reads a stream by lengths of the caller's choosing, however it is cut into chunks. */
export class ByteReader {
  readonly #next: () => Promise<IteratorResult<Uint8Array>>;
  readonly #cutShort: () => unknown;
  #unread: Uint8Array = new Uint8Array(0);

  /** `cutShort` makes the error for a read past the end. */
  constructor(next: () => Promise<IteratorResult<Uint8Array>>, cutShort: () => unknown) {
    this.#next = next;
    this.#cutShort = cutShort;
  }

  async hasMore(): Promise<boolean> {
    while (this.#unread.length === 0) {
      const { done, value } = await this.#next();
      if (done) return false;
      this.#unread = value;
    }
    return true;
  }

  /** At least one byte, as a view of the source's chunk, which the source may fill again at the next read. */
  async atMost(maxBytes: number): Promise<Uint8Array> {
    if (!(await this.hasMore())) throw this.#cutShort();
    const piece = this.#unread.subarray(0, maxBytes);
    this.#unread = this.#unread.subarray(piece.length);
    return piece;
  }

  /** A copy, in a buffer of its own. */
  async exactly(size: number): Promise<Uint8Array> {
    const bytes = new Uint8Array(size);
    for (let offset = 0; offset < size; ) {
      const piece = await this.atMost(size - offset);
      bytes.set(piece, offset);
      offset += piece.length;
    }
    return bytes;
  }
}
