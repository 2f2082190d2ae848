import dnsPacket from 'dns-packet';
import type { KeyScope, PathProtocol } from '../../../active-node-cache/machine/path-protocol.js';
import {
  bufferOf,
  HEADER_BYTES,
  lowerCase,
  nameAt,
  OPCODE,
  type Packet,
  parsePacket,
  questionKey,
  RCODE,
  type ResourceRecord,
  TYPE,
} from './packet.js';
import { isPlainQuery, QUERY_FLAGS } from './queries.js';

/** A DNS message as a client sent it, and how it came. */
export interface DnsRequest {
  readonly message: Uint8Array;
  readonly transport: 'udp' | 'tcp';
}

const MAX_TTL_SECONDS = 86_400;
const MAX_NEGATIVE_TTL_SECONDS = 10_800;
/**
 * A key that every update invalidates. Responses depend on it if they hold what any update may change: a zone's serial
 * number, or an NSEC or NSEC3 proof that a name is absent.
 */
const ANY_UPDATE = '/#any-update';

/** Lets active nodes cache DNS. A reply is the bytes of the response. */
export const dnsProtocol: PathProtocol<DnsRequest, Uint8Array> = {
  reads(request) {
    const query = parsePacket(request?.message);
    if (!query?.questions[0] || !isPlainQuery(query)) return undefined;
    const edns = query.opt ? query.opt.ttl & dnsPacket.DNSSEC_OK : 'plain';
    return `${pathOf(query.questions[0].name)}/#${questionKey(query)}-${query.flags & QUERY_FLAGS}-${edns}`;
  },

  changes(request) {
    const update = parsePacket(request?.message);
    if (update?.opcode !== OPCODE.UPDATE || !update.questions[0]) return [];
    const subtrees = new Set(update.authorities.map(({ name }) => subtreeOf(update, name)));
    return [ANY_UPDATE, ...[...subtrees].map((subtree): KeyScope => ({ subtree }))];
  },

  lifetimeMs(reply) {
    const response = parsePacket(reply);
    if (!response || !isConclusive(response)) return 0;
    return 1000 * Math.min(...recordsOf(response).map((record) => secondsOf(response, record)));
  },

  outcome(reply) {
    const rcode = parsePacket(reply)?.rcode;
    if (rcode === RCODE.NOERROR) return 'applied';
    // A server that passes updates on to its primary says SERVFAIL when it has heard nothing back.
    return rcode === undefined || rcode === RCODE.SERVFAIL ? 'unknown' : 'refused';
  },

  dependsOn(reply) {
    const response = parsePacket(reply);
    return response ? recordsOf(response).flatMap((record) => dependenciesOf(response, record)) : [];
  },

  adapt(reply, { message }, ageMs) {
    const response = parsePacket(Uint8Array.from(reply));
    const question = response?.questions[0];
    if (!response || !question) return reply;
    const { bytes } = response;
    bufferOf(message).copy(bytes, 0, 0, 2);
    // Resolvers vary the case of a name against forgery, and expect it back as they sent it.
    bufferOf(message).copy(bytes, HEADER_BYTES, HEADER_BYTES, question.nameEnd);
    for (const record of recordsOf(response)) {
      bytes.writeUInt32BE(Math.max(0, secondsOf(response, record) - Math.floor(ageMs / 1000)), record.ttlAt);
    }
    return bytes;
  },
};

/** A name's labels in lower case, top-level domain first. */
function labelsOf(name: string): string[] {
  return name === '.' ? [] : lowerCase(name).split('.').reverse();
}

function pathOf(name: string): string {
  return `/${labelsOf(name).join('/')}`;
}

/**
 * The subtree in which a change to a name can alter answers. Adding a.b.zone makes b.zone exist, which takes all names
 * below it away from *.zone, and a response does not show whether a wildcard made it. So the subtree starts just
 * below the apex, or at the apex for a change to the apex or its wildcard.
 */
export function subtreeOf(update: Packet, name: string): string {
  const zone = labelsOf(update.questions[0]?.name ?? '.');
  const top = labelsOf(name)[zone.length];
  return `/${(top === undefined || top === '*' ? zone : [...zone, top]).join('/')}`;
}

/** The path of a response's question, and the keys that it depends on. */
export function keysOf(response: Packet): string[] {
  const asked = response.questions.map(({ name }) => pathOf(name));
  return [...new Set([...asked, ...recordsOf(response).flatMap((record) => dependenciesOf(response, record))])];
}

/** Whether an update within `subtree` invalidates a response with these keys. */
export function isAffected(keys: readonly string[], subtree: string): boolean {
  return keys.some((key) => key === ANY_UPDATE || subtree === '/' || key === subtree || key.startsWith(`${subtree}/`));
}

export function recordsOf({ answers, authorities, additionals }: Packet): ResourceRecord[] {
  return [...answers, ...authorities, ...additionals].filter(({ type }) => type !== TYPE.OPT);
}

/** An answer, a referral, or a denial with the SOA record that says how long it holds (RFC 2308). */
function isConclusive({ flags, rcode, questions, answers, authorities }: Packet): boolean {
  if (flags & dnsPacket.TRUNCATED_RESPONSE || questions.length !== 1) return false;
  const has = (type: number): boolean => authorities.some((record) => record.type === type);
  if (rcode === RCODE.NXDOMAIN) return has(TYPE.SOA);
  const refers = has(TYPE.NS) && !(flags & dnsPacket.AUTHORITATIVE_ANSWER);
  return rcode === RCODE.NOERROR && (answers.length > 0 || has(TYPE.SOA) || refers);
}

function secondsOf(response: Packet, record: ResourceRecord): number {
  // RFC 2181: a TTL with its top bit set counts as zero.
  const ttl = record.ttl >= 2 ** 31 ? 0 : Math.min(record.ttl, MAX_TTL_SECONDS);
  if (!isDenial(response, record)) return ttl;
  const minimum = response.bytes.readUInt32BE(record.end - 4);
  return Math.min(ttl, minimum, MAX_NEGATIVE_TTL_SECONDS);
}

function isDenial({ authorities }: Packet, record: ResourceRecord): boolean {
  return record.type === TYPE.SOA && authorities.includes(record);
}

function dependenciesOf(response: Packet, record: ResourceRecord): string[] {
  const owner = pathOf(record.name);
  // An alias depends on its target too, even if the target has no records yet: an update may add some.
  if (record.type === TYPE.CNAME) return [owner, pathOf(nameAt(response.bytes, record.dataAt))];
  const showsSerial = record.type === TYPE.SOA && !isDenial(response, record);
  return showsSerial || record.type === TYPE.NSEC || record.type === TYPE.NSEC3 ? [owner, ANY_UPDATE] : [owner];
}
