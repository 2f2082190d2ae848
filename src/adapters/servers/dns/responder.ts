import dnsPacket from 'dns-packet';
import { HEADER_BYTES, MAX_PACKET_BYTES, OPCODE, parsePacket, RCODE, RESPONSE } from './packet.js';
import type { DnsRequest } from './protocol.js';
import { emptyResponse, isPlainQuery, isTransfer, udpLimitBytes } from './queries.js';

/**
 * The response to a client's message. A well-formed request is passed to `ask`. Undefined for what must go unanswered:
 * less than a header, or a message that is itself a response, since two servers could then answer each other for ever.
 */
export async function respond(
  message: Buffer,
  transport: DnsRequest['transport'],
  ask: (request: DnsRequest) => Promise<Uint8Array | undefined>,
): Promise<Uint8Array | undefined> {
  if (message.length < HEADER_BYTES || message.readUInt16BE(2) & RESPONSE) return undefined;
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
  // Only a plain query's response can be too large for UDP: any other query went upstream with the client's own limit.
  if (transport === 'tcp' || !isPlainQuery(request) || response.length <= udpLimitBytes(request)) return response;
  return emptyResponse(message, request, (parsePacket(response)?.flags ?? 0) | dnsPacket.TRUNCATED_RESPONSE);
}
