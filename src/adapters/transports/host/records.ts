import { randomBytes } from 'node:crypto';
import { CoveyError } from '../../../core/errors.js';
import { fieldsOf, parseFields } from '../fields.js';
import { contended, MAX_ATTEMPTS, type Register, type Revision } from './register.js';

const FORMAT = 1;
const MAX_STATE_BYTES = 4 * 2 ** 20;

/** What a host fleet's register holds, as JSON. Fields that a later release adds are preserved. */
interface State {
  readonly format: number;
  /** Members prove it to each other. On Windows nothing else would keep other users from a named pipe's name. */
  readonly secret: string;
  /** Set if this register may have replaced one that a running process had read. */
  readonly afterLoss: boolean;
  /** The membership record of each cache, by the cache's name. */
  readonly records: readonly (readonly [name: string, record: string])[];
}

/** The membership records of all the caches in one host fleet. */
export class Records {
  /** Whether a process may still act on a record that has been lost. Once true, it stays so. */
  afterLoss = false;
  /** As of the last read. */
  secret = '';
  readonly #register: Register;
  readonly #folder: string;
  #toldOfLoss = false;

  constructor(register: Register, folder: string) {
    this.#register = register;
    this.#folder = folder;
  }

  /**
   * Creates the register if there is none. A process calls this before it opens its socket, and reads no record until it has.
   * So no register and no open socket means a first start, while no register and an open socket means a loss.
   */
  open(noSocketIsOpen: () => boolean): void {
    const { revision, state } = this.#load(noSocketIsOpen);
    // A loss is forgotten once every process that may have seen the lost register has ended.
    if (state.afterLoss) {
      this.#register.replace(revision, JSON.stringify({ ...state, afterLoss: false }), noSocketIsOpen);
    }
    this.#register.sweep();
    this.refresh();
    this.#toldOfLoss = this.afterLoss;
  }

  /** For a host on which a loss would go unnoticed. */
  assumeLoss(): void {
    this.afterLoss = true;
    this.#toldOfLoss = true;
  }

  refresh(): { revision: Revision; state: State } {
    const current = this.#load(() => false);
    const { afterLoss, secret } = current.state;
    // Each register has a secret of its own, so a new one shows a loss even if the new register's creator saw none.
    this.afterLoss ||= afterLoss || (this.secret !== '' && this.secret !== secret);
    this.secret = secret;
    return current;
  }

  read(name: string): string | undefined {
    return new Map(this.refresh().state.records).get(name);
  }

  swap(name: string, expected: string | undefined, next: string): string | undefined {
    for (let attempts = 0; attempts < MAX_ATTEMPTS; attempts++) {
      const { revision, state } = this.refresh();
      // The caller may have made `next` while `outlivesMembers` was true, and it would then tell members to act at once.
      if (this.afterLoss && !this.#toldOfLoss) {
        this.#toldOfLoss = true;
        throw new CoveyError('UNAVAILABLE', `the record in ${this.#folder} was deleted while in use. It begins anew.`);
      }
      const records = new Map(state.records);
      if (records.get(name) !== expected) return records.get(name);
      const text = JSON.stringify({ ...state, records: [...records.set(name, next)] });
      if (Buffer.byteLength(text) > MAX_STATE_BYTES) {
        throw new CoveyError('TOO_LARGE', `the records in ${this.#folder} would exceed ${MAX_STATE_BYTES} bytes.`);
      }
      if (this.#register.replace(revision, text)) return next;
    }
    throw contended(this.#folder);
  }

  #load(noSocketIsOpen: () => boolean): { revision: Revision; state: State } {
    for (let attempts = 0; attempts < MAX_ATTEMPTS; attempts++) {
      const revision = this.#register.read();
      const state = revision && this.#parse(revision.text);
      if (revision && state) return { revision, state };
      const afterLoss = !noSocketIsOpen();
      const text = JSON.stringify({ format: FORMAT, secret: randomBytes(32).toString('hex'), afterLoss, records: [] });
      // The register asks again once the draft is written. A process that opens its socket after that deletes the draft.
      const stillTrue = (): boolean => afterLoss || noSocketIsOpen();
      if (revision) this.#register.replace(revision, text, stillTrue);
      else this.#register.create(text, stillTrue);
    }
    throw contended(this.#folder);
  }

  /** Undefined if the text is damaged. Nothing is synced to disk, so a power cut may leave an empty file. */
  #parse(text: string): State | undefined {
    const fields = parseFields(text);
    const { format, secret, afterLoss, records } = fields;
    if (typeof format === 'number' && format !== FORMAT) {
      throw new CoveyError(
        'CORRUPT',
        `the record in ${this.#folder} has format ${format}, which needs a later release.`,
      );
    }
    const isEntry = (entry: unknown): boolean => [0, 1].every((index) => typeof fieldsOf(entry)[index] === 'string');
    if (format !== FORMAT || typeof secret !== 'string' || typeof afterLoss !== 'boolean') return undefined;
    if (!Array.isArray(records) || !records.every(isEntry)) return undefined;
    return { ...fields, format, secret, afterLoss, records };
  }
}
