import dnsPacket from 'dns-packet';
import { HEADER_BYTES, MAX_PACKET_BYTES, OPCODE, parsePacket, RCODE } from './packet.js';
import type { DnsRequest } from './protocol.js';
import { deservesResponse, emptyResponse, isPlainQuery, isTransfer, udpLimitBytes } from './queries.js';
import { rotateAddresses, trimToFit } from './shaping.js';

/** The response to a client's message, or undefined if it deserves none. A well-formed request is passed to `ask`. */
export async function respond(
  message: Buffer,
  transport: DnsRequest['transport'],
  ask: (request: DnsRequest) => Promise<Uint8Array | undefined>,
): Promise<Uint8Array | undefined> {
  if (!deservesResponse(message)) return undefined;
  const request = parsePacket(message);
  const needsQuestion = request?.opcode === OPCODE.QUERY || request?.opcode === OPCODE.UPDATE;
  if (!request || (needsQuestion && request.questions.length !== 1)) {
    return emptyResponse(message, request, RCODE.FORMERR);
  }
  // A zone transfer is answered by many messages, but an active node gives one reply to a request.
  if (isTransfer(request)) return emptyResponse(message, request, RCODE.NOTIMP);
  const response = await ask({ message, transport });
  if (!(response instanceof Uint8Array) || response.length < HEADER_BYTES || response.length > MAX_PACKET_BYTES) {
    return emptyResponse(message, request, RCODE.SERVFAIL);
  }
  // Any other response may be signed, and fits already: its query went upstream with the client's own limit.
  if (!isPlainQuery(request)) return response;
  const parsed = parsePacket(response);
  const rotated = parsed && { ...parsed, bytes: rotateAddresses(parsed, Math.random) };
  const limitBytes = transport === 'tcp' ? MAX_PACKET_BYTES : udpLimitBytes(request);
  if (response.length <= limitBytes) return rotated?.bytes ?? response;
  const truncated = (parsed?.flags ?? 0) | dnsPacket.TRUNCATED_RESPONSE;
  return (rotated && trimToFit(rotated, limitBytes)) ?? emptyResponse(message, request, truncated);
}
