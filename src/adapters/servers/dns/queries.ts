import dnsPacket from 'dns-packet';
import { HEADER_BYTES, OPCODE, OPCODE_MASK, type Packet, RESPONSE, type ResourceRecord, TYPE } from './packet.js';

/** The flags of a query that can change its answer. */
export const QUERY_FLAGS = dnsPacket.RECURSION_DESIRED | dnsPacket.AUTHENTIC_DATA | dnsPacket.CHECKING_DISABLED;
/** The UDP payload size that we offer. It fits the smallest MTU of IPv6, and so is never fragmented. */
const EDNS_UDP_BYTES = 1232;
const PLAIN_UDP_BYTES = 512;
/** The EDNS options that concern only one hop: cookie, keep-alive and padding. Any other may change the answer. */
const HOP_OPTIONS = [10, 11, 12];

/** Whether the answer to this query can be shared between clients. That of a signed query, for one, cannot. */
export function isPlainQuery(packet: Packet): boolean {
  const { flags, opcode, questions, answers, authorities, additionals, opt } = packet;
  if (flags & RESPONSE || opcode !== OPCODE.QUERY || questions.length !== 1 || isTransfer(packet)) return false;
  if (answers.length + authorities.length > 0 || additionals.length > (opt ? 1 : 0)) return false;
  return !opt || (opt.ttl >>> 16 === 0 && hasOnlyHopOptions(packet.bytes, opt));
}

/** False for less than a header, and for a response, since two servers could then answer each other for ever. */
export function deservesResponse(message: Buffer): boolean {
  return message.length >= HEADER_BYTES && !(message.readUInt16BE(2) & RESPONSE);
}

export function isTransfer({ opcode, questions }: Packet): boolean {
  return opcode === OPCODE.QUERY && questions.some(({ type }) => type === TYPE.AXFR || type === TYPE.IXFR);
}

/**
 * The same question without the client's id and EDNS options, so that the cached response echoes nothing of one client.
 */
export function anonymousQuery(query: Packet, id: number): Buffer {
  return bareMessage(query, id, query.flags & QUERY_FLAGS);
}

/** A response with no records. `request` is undefined where only the header of `message` could be read. */
export function emptyResponse(message: Buffer, request: Packet | undefined, flags: number): Buffer {
  const kept = message.readUInt16BE(2) & (OPCODE_MASK | dnsPacket.RECURSION_DESIRED | dnsPacket.CHECKING_DISABLED);
  return bareMessage(request, message.readUInt16BE(0), RESPONSE | kept | flags);
}

/** The largest response that the sender of `query` can take over UDP. */
export function udpLimitBytes({ opt }: Packet): number {
  return Math.max(PLAIN_UDP_BYTES, Math.min(opt?.class ?? 0, EDNS_UDP_BYTES));
}

function bareMessage(source: Packet | undefined, id: number, flags: number): Buffer {
  const opt = source?.opt && {
    type: 'OPT',
    name: '.',
    udpPayloadSize: EDNS_UDP_BYTES,
    flags: source.opt.ttl & dnsPacket.DNSSEC_OK,
  };
  const type = flags & RESPONSE ? 'response' : 'query';
  const frame = dnsPacket.encode({ id, type, flags, additionals: opt ? [opt as dnsPacket.OptAnswer] : [] });
  const [question] = source?.questions ?? [];
  if (!source || !question) return frame;
  // The question is copied, not encoded, to keep its case and any odd bytes.
  frame.writeUInt16BE(1, 4);
  const asked = source.bytes.subarray(HEADER_BYTES, question.nameEnd + 4);
  return Buffer.concat([frame.subarray(0, HEADER_BYTES), asked, frame.subarray(HEADER_BYTES)]);
}

function hasOnlyHopOptions(bytes: Buffer, { dataAt, end }: ResourceRecord): boolean {
  let at = dataAt;
  while (at + 4 <= end && HOP_OPTIONS.includes(bytes.readUInt16BE(at))) at += 4 + bytes.readUInt16BE(at + 2);
  return at === end;
}
