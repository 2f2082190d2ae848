const SLAB_BYTES = 8192;

/** Copies small byte strings into shared buffers, because making a buffer costs more than encoding a message does. */
export class Slab {
  #buffer = new Uint8Array(0);
  #used = 0;

  /** The copy keeps its neighbours' memory alive, so it should not be kept for long. */
  copy(bytes: Uint8Array): Uint8Array {
    if (bytes.length > SLAB_BYTES / 4) return bytes.slice();
    if (this.#used + bytes.length > this.#buffer.length) {
      this.#buffer = new Uint8Array(SLAB_BYTES);
      this.#used = 0;
    }
    const start = this.#used;
    this.#used += bytes.length;
    this.#buffer.set(bytes, start);
    return this.#buffer.subarray(start, this.#used);
  }
}
