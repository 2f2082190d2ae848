import dnsPacket from 'dns-packet';
import { HEADER_BYTES, MAX_PACKET_BYTES, OPCODE, parsePacket, RCODE, RESPONSE } from './packet.js';
import type { DnsRequest } from './protocol.js';
import { emptyResponse, isPlainQuery, isTransfer, udpLimitBytes } from './queries.js';

/**
 * The response that a client's message gets, by way of `ask` if it is sound.
 * Undefined for what must go unanswered: a fragment, or a response, answering which could start an endless exchange.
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
  // A transfer is answered by many messages, and a request has one reply.
  if (isTransfer(request)) return emptyResponse(message, request, RCODE.NOTIMP);
  const response = await ask({ message, transport });
  if (!(response instanceof Uint8Array) || response.length < HEADER_BYTES || response.length > MAX_PACKET_BYTES) {
    return emptyResponse(message, request, RCODE.SERVFAIL);
  }
  // The server itself has fitted any other response to the client's limit.
  if (transport === 'tcp' || !isPlainQuery(request) || response.length <= udpLimitBytes(request)) return response;
  return emptyResponse(message, request, (parsePacket(response)?.flags ?? 0) | dnsPacket.TRUNCATED_RESPONSE);
}
