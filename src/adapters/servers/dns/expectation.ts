import dnsPacket from 'dns-packet';
import { dataOf, lowerCase, type Packet, RCODE, type ResourceRecord, TYPE } from './packet.js';

/** The classes by which an update deletes a whole set, and one record of it (RFC 2136, section 2.5). */
const DELETE_SET = 255;
const DELETE_RECORD = 254;
const CLASS_IN = 1;
/** The types that a signer keeps at a name by itself. */
const SIGNER_TYPES = [TYPE.RRSIG, TYPE.NSEC];

/** What an update leaves of one type at a name. */
interface ExpectedSet {
  /** The TTL of each record that was added, by its data. */
  readonly added: Map<string, number>;
  /** In lower case, since names in the data may come back in another. */
  readonly deleted: Set<string>;
  /** Whether nothing but the added records is left. */
  readonly exact: boolean;
}

/** What a server must answer for one name once it has applied an update. */
export class Expectation {
  readonly #name: string;
  /** By type. The type ANY stands for the deletion of all types. */
  readonly #sets = new Map<number, ExpectedSet>();

  private constructor(name: string) {
    this.#name = name;
  }

  /** `changes` are those of one name, in order. Undefined if they are of a kind that cannot be checked. */
  static of(update: Packet, name: string, changes: readonly ResourceRecord[]): Expectation | undefined {
    // Other characters may not survive being decoded and encoded, and we would then ask about another name.
    if (!/^[\w*.-]+$/.test(name)) return undefined;
    const expectation = new Expectation(name);
    return changes.every((change) => expectation.#apply(update, change)) ? expectation : undefined;
  }

  /** Asks the server one question for each type that was changed. */
  async isMet(ask: (query: Uint8Array) => Promise<Packet>): Promise<boolean> {
    for (const [type, set] of this.#sets) {
      const question = { name: this.#name, type: `UNKNOWN_${type}` as dnsPacket.RecordType };
      const response = await ask(dnsPacket.encode({ type: 'query', questions: [question] }));
      const isFinal = response.rcode === RCODE.NOERROR || response.rcode === RCODE.NXDOMAIN;
      if (!isFinal || !(response.flags & dnsPacket.AUTHORITATIVE_ANSWER) || !this.#shows(response, type, set))
        return false;
    }
    return true;
  }

  #apply(update: Packet, change: ResourceRecord): boolean {
    const empty = (exact: boolean): ExpectedSet => ({ added: new Map(), deleted: new Set(), exact });
    if (change.class === DELETE_SET) {
      if (change.type === TYPE.ANY) this.#sets.clear();
      this.#sets.set(change.type, empty(true));
      return true;
    }
    const data = dataOf(update, change);
    if (data === undefined || (change.class !== CLASS_IN && change.class !== DELETE_RECORD)) return false;
    const set = this.#sets.get(change.type) ?? empty(this.#sets.has(TYPE.ANY));
    this.#sets.set(change.type, set);
    if (change.class === DELETE_RECORD) {
      set.added.delete(data);
      set.deleted.add(lowerCase(data));
    } else {
      set.added.set(data, change.ttl);
      set.deleted.delete(lowerCase(data));
    }
    return true;
  }

  #shows(response: Packet, type: number, { added, deleted, exact }: ExpectedSet): boolean {
    const records = response.answers.filter(({ name }) => lowerCase(name) === this.#name);
    if (type === TYPE.ANY)
      return records.every((each) => this.#sets.has(each.type) || SIGNER_TYPES.includes(each.type));
    const found = new Map(
      records.filter((each) => each.type === type).map((each) => [dataOf(response, each), each.ttl]),
    );
    const isAllowed = (data: string | undefined): boolean =>
      data !== undefined && (exact ? added.has(data) : !deleted.has(lowerCase(data)));
    return [...added].every(([data, ttl]) => found.get(data) === ttl) && [...found.keys()].every(isAllowed);
  }
}
