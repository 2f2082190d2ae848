import dnsPacket from 'dns-packet';

export const HEADER_BYTES = 12;
export const MAX_PACKET_BYTES = 65_535;

export const TYPE = {
  A: 1,
  NS: 2,
  CNAME: 5,
  SOA: 6,
  SIG: 24,
  AAAA: 28,
  OPT: 41,
  RRSIG: 46,
  NSEC: 47,
  NSEC3: 50,
  TSIG: 250,
  IXFR: 251,
  AXFR: 252,
  ANY: 255,
};
export const OPCODE = { QUERY: 0, UPDATE: 5 };
export const RCODE = { NOERROR: 0, FORMERR: 1, SERVFAIL: 2, NXDOMAIN: 3, NOTIMP: 4 };
export const RESPONSE = 0x8000;
export const OPCODE_MASK = 0x7800;

interface Question {
  readonly name: string;
  readonly type: number;
  /** Where the name ends in the packet. The type and class follow. */
  readonly nameEnd: number;
}

export interface ResourceRecord {
  readonly name: string;
  readonly type: number;
  readonly class: number;
  readonly ttl: number;
  readonly start: number;
  readonly ttlAt: number;
  readonly dataAt: number;
  readonly end: number;
}

/** In an update, the sections are the zone, the prerequisites, the changes and additional data. */
export interface Packet {
  readonly bytes: Buffer;
  readonly flags: number;
  readonly opcode: number;
  readonly rcode: number;
  readonly questions: readonly Question[];
  readonly answers: readonly ResourceRecord[];
  readonly authorities: readonly ResourceRecord[];
  readonly additionals: readonly ResourceRecord[];
  /** The EDNS record. */
  readonly opt: ResourceRecord | undefined;
}

interface NameCodec {
  decode: ((bytes: Buffer, offset: number) => string) & { bytes: number };
}

interface RecordCodec {
  decode(bytes: Buffer, offset: number): { data: unknown };
}

// `dns-packet` exports its codecs for names and records, but its typings leave them out.
const { name: names, answer: records } = dnsPacket as unknown as { name: NameCodec; answer: RecordCodec };

export function bufferOf(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

export function nameAt(bytes: Buffer, offset: number): string {
  return names.decode(bytes, offset);
}

/** A record's data as text that is equal however its names were compressed. Undefined if it is malformed. */
export function dataOf({ bytes }: Packet, { start }: ResourceRecord): string | undefined {
  try {
    return JSON.stringify(records.decode(bytes, start).data);
  } catch {
    return undefined;
  }
}

/** Whether `name` is `domain` or lies below it. */
export function isWithin(name: string, domain: string): boolean {
  return domain === '.' || lowerCase(`.${name}`).endsWith(lowerCase(`.${domain}`));
}

/**
 * Finds the parts of a message and leaves record data as it is. Undefined if it is malformed.
 * A full decode would not do: it cannot read the empty records by which an update deletes, and encoding again would
 * alter labels that are not text, undo compression and break signatures.
 */
export function parsePacket(message: Uint8Array): Packet | undefined {
  try {
    return message.length > MAX_PACKET_BYTES ? undefined : walk(bufferOf(message));
  } catch {
    return undefined;
  }
}

function walk(bytes: Buffer): Packet | undefined {
  let at = HEADER_BYTES;
  const name = (): string => {
    const text = nameAt(bytes, at);
    at += names.decode.bytes;
    return text;
  };
  const question = (): Question => {
    const parsed = { name: name(), type: bytes.readUInt16BE(at), nameEnd: at };
    at += 4;
    return parsed;
  };
  const record = (): ResourceRecord => {
    const head = { start: at, name: name(), type: bytes.readUInt16BE(at), class: bytes.readUInt16BE(at + 2) };
    const [ttlAt, dataAt] = [at + 4, at + 10];
    at = dataAt + bytes.readUInt16BE(at + 8);
    return { ...head, ttl: bytes.readUInt32BE(ttlAt), ttlAt, dataAt, end: at };
  };
  const section = <T>(countAt: number, read: () => T): T[] => {
    const items: T[] = [];
    for (let left = bytes.readUInt16BE(countAt); left > 0; left--) items.push(read());
    return items;
  };

  const flags = bytes.readUInt16BE(2);
  const questions = section(4, question);
  const [answers, authorities, additionals] = [section(6, record), section(8, record), section(10, record)];
  const [opt, secondOpt] = additionals.filter(({ type }) => type === TYPE.OPT);
  if (at !== bytes.length || secondOpt || (questions[0] && isCompressed(bytes, HEADER_BYTES))) return undefined;
  const [opcode, rcode] = [(flags & OPCODE_MASK) >> 11, (flags & 0xf) | (((opt?.ttl ?? 0) >>> 24) << 4)];
  return { bytes, flags, opcode, rcode, questions, answers, authorities, additionals, opt };
}

/**
 * Whether the name at `start` ends in a compression pointer. In a first question, that could only point at the header.
 */
function isCompressed(bytes: Buffer, start: number): boolean {
  let at = start;
  while (bytes.readUInt8(at) > 0 && bytes.readUInt8(at) < 64) at += bytes.readUInt8(at) + 1;
  return bytes.readUInt8(at) > 0;
}

/** The first question, with its name in lower case: equal for all ways of asking it. */
export function questionKey({ bytes, questions: [question] }: Packet): string {
  if (!question) return '';
  const name = lowerCase(bytes.toString('latin1', HEADER_BYTES, question.nameEnd));
  return Buffer.from(name, 'latin1').toString('hex') + bytes.toString('hex', question.nameEnd, question.nameEnd + 4);
}

/** DNS folds the case of ASCII letters and no others. */
export function lowerCase(text: string): string {
  return text.replace(/[A-Z]/g, (letter) => letter.toLowerCase());
}
