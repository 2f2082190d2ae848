// What a front does to a shared response for one client. Both work on the bytes, since encoding again would undo
// compression and alter labels that are not text.
import { isWithin, lowerCase, type Packet, type ResourceRecord, TYPE } from './packet.js';

/**
 * A copy of the response in which each set of addresses starts at another one. Most clients use the first, so a cached
 * order would send them all to one host. `random` is uniform in [0, 1). A counter would not do: clients that ask for
 * A and AAAA in turn would see only every second order.
 */
export function rotateAddresses({ bytes, answers }: Packet, random: () => number): Buffer {
  const sets = new Map<string, ResourceRecord[]>();
  for (const record of answers) {
    if (record.type !== TYPE.A && record.type !== TYPE.AAAA) continue;
    const key = `${setOf(bytes, record)} ${record.class} ${record.end - record.dataAt}`;
    const set = sets.get(key) ?? [];
    sets.set(key, set);
    set.push(record);
  }
  const rotated = Buffer.from(bytes);
  for (const set of sets.values()) {
    const shift = Math.floor(random() * set.length);
    // Addresses have one length and hold no names, so they can change places without moving anything else.
    for (const [i, { dataAt, end }] of set.entries()) {
      bytes.copy(rotated, set[(i + shift) % set.length]?.dataAt, dataAt, end);
    }
  }
  return rotated;
}

/**
 * Makes a response fit by leaving out records that the client can do without (RFC 2181, section 9). They go from the end,
 * so compression pointers, which point backwards, stay valid. Undefined if the rest is still too large.
 */
export function trimToFit(response: Packet, limitBytes: number): Buffer | undefined {
  const { bytes, authorities, additionals, opt } = response;
  const records = [...authorities, ...additionals];
  /** The index at which each record set first appears. */
  const firstOf = new Map<string, number>();
  for (const [i, record] of [...records.entries()].reverse()) firstOf.set(setOf(bytes, record), i);

  let earliest = records.length;
  for (const [kept, record] of [...records.entries()].reverse()) {
    if (record !== opt) {
      if (isNeeded(response, record, kept < authorities.length)) return undefined;
      earliest = Math.min(earliest, firstOf.get(setOf(bytes, record)) ?? kept);
    }
    const movedOpt = opt && opt.start >= record.start ? [bytes.subarray(opt.start, opt.end)] : [];
    // A client would take part of a set for the whole of it.
    if (earliest < kept || record.start + (movedOpt[0]?.length ?? 0) > limitBytes) continue;
    const trimmed = Buffer.concat([bytes.subarray(0, record.start), ...movedOpt]);
    trimmed.writeUInt16BE(Math.min(kept, authorities.length), 8);
    trimmed.writeUInt16BE(Math.max(0, kept - authorities.length) + movedOpt.length, 10);
    return trimmed;
  }
  return undefined;
}

function isNeeded(response: Packet, record: ResourceRecord, isAuthority: boolean): boolean {
  const { bytes, questions, answers, authorities } = response;
  const isAnswered = answers.some(({ type }) => type === questions[0]?.type || questions[0]?.type === TYPE.ANY);
  // Beside an answer, the zone's name servers are a courtesy. A denial needs its SOA, and DNSSEC its proofs.
  if (isAuthority) return !isAnswered || coveredType(bytes, record) !== TYPE.NS;
  // A referral cannot be followed without the addresses of name servers inside the zone that it refers to (RFC 9471).
  return !isAnswered && authorities.some(({ type, name }) => type === TYPE.NS && isWithin(record.name, name));
}

/** Names the set that a record belongs to. A signature belongs to the set that it covers. */
function setOf(bytes: Buffer, record: ResourceRecord): string {
  return `${lowerCase(record.name)} ${coveredType(bytes, record)}`;
}

function coveredType(bytes: Buffer, { type, dataAt, end }: ResourceRecord): number {
  return type === TYPE.RRSIG && end - dataAt >= 2 ? bytes.readUInt16BE(dataAt) : type;
}
