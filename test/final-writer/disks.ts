// The disks of the fault scenario, and the faults that they suffer.
import { decode, record, text } from '../../src/core/encoding/fields.js';
import { PREFIX_BYTES } from '../../src/final-writer/node/records.js';
import { labelOf } from '../../src/final-writer/version.js';
import { version } from '../../src/final-writer/wire.js';
import { faultyStore } from '../../src/testing/faulty-store.js';

const copyHeader = record({ path: text, version });

/** A faulty store that knows which version each of its blobs holds. It tells `history` of each that comes or goes. */
export class Disk {
  store = faultyStore({ blockBytes: 256 });
  #labels = new Map();
  #history;

  constructor(id, history) {
    this.id = id;
    this.#history = history;
    this.emptyBackup = this.backUp();
  }

  /** The labels of the versions here, with those of damaged copies that no node has deleted. */
  get all() {
    return this.store.keys().flatMap((key) => this.#labels.get(key) ?? []);
  }

  get sound() {
    return this.store.keys().flatMap((key) => (this.store.peek(key) && this.#labels.get(key)) ?? []);
  }

  /** The disk as one process sees it: slow at times, and of no use to the process once that is dead. */
  mount(host, random) {
    const { store } = this;
    const gate = async () => {
      if (random() < 0.5) await host.sleep(40 * random() ** 3);
      if (!host.alive) await new Promise(() => {});
    };
    const gated =
      (operation) =>
      async (...args) => {
        await gate();
        const result = await operation(...args);
        await gate();
        return result;
      };
    // What the last process left hanging ends before the new one looks.
    store.resume();
    return {
      async *list(...args) {
        await host.sleep(0);
        yield* store.list(...args);
      },
      read: gated(store.read),
      write: gated(async (key, content, options) => {
        await store.write(key, content, options);
        if (!key.includes('/copies/')) return;
        this.#labels.set(key, labelOf(decode(copyHeader, content[0].subarray(PREFIX_BYTES)).version));
        this.#history.onSaved(this.#labels.get(key));
      }),
      delete: gated(async (key) => {
        const label = store.peek(key) && this.#labels.get(key);
        await store.delete(key);
        if (label) this.#history.onDeleted(label, this.id);
      }),
    };
  }

  /** Damages one byte of one blob, or makes the blob vanish. */
  damage(random) {
    const keys = this.store.keys().filter((key) => this.store.peek(key));
    const key = keys[Math.floor(random() * keys.length)];
    if (!key) return;
    const place = ['header', 'key', Math.floor(random() * this.store.peek(key).length), 'all'][
      Math.floor(random() * 4)
    ];
    this.#history.onHarmed(this.#labels.get(key.replace('/marks/', '/copies/')));
    if (place === 'all') void this.store.delete(key);
    else this.store.damage(key, place);
  }

  /** Returns a function that restores the backup. */
  backUp() {
    const restore = this.store.snapshot();
    return () => {
      for (const label of this.sound) this.#history.onHarmed(label);
      restore();
    };
  }
}
