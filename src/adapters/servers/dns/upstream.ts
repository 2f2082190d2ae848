import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { connect, isIP } from 'node:net';
import dnsPacket from 'dns-packet';
import { checkInteger, checkNumber, checkOptions, invalid } from '../../../core/arguments.js';
import { CoveyError, reasonOf } from '../../../core/errors.js';
import { unlessAborted, Watchdog } from '../../../runtime/timeout.js';
import { type Packet, parsePacket, questionKey, RCODE, RESPONSE } from './packet.js';
import type { DnsRequest } from './protocol.js';
import { anonymousQuery, isPlainQuery } from './queries.js';
import { framed, messagesOf } from './stream.js';

/** Each exchange has a socket of its own, which gives it a fresh port. */
const MAX_EXCHANGES = 512;
const UDP_TRIES = 3;

export interface DnsBackOptions {
  /** The IP address of the DNS server. */
  host: string;
  /** Default 53. */
  port?: number;
  /** How long the server has to answer. Default 3,000. */
  timeoutMs?: number;
}

interface Exchange {
  readonly host: string;
  readonly port: number;
  readonly request: Packet;
  readonly signal: AbortSignal;
}

/** Makes a `serve` function for `createActiveNode` that asks an ordinary DNS server. */
export function dnsBack(options: DnsBackOptions): (request: DnsRequest) => Promise<Uint8Array> {
  checkOptions('dnsBack', options, ['host', 'port', 'timeoutMs']);
  const { host } = options;
  if (typeof host !== 'string' || isIP(host) === 0) throw invalid('host', 'an IP address', host);
  const port = checkInteger('port', options.port ?? 53, 1, 65_535);
  const timeoutMs = Math.ceil(checkNumber('timeoutMs', options.timeoutMs ?? 3000, 1, 3_600_000));
  let exchanges = 0;

  async function ask(request: Packet, transport: DnsRequest['transport'], signal: AbortSignal): Promise<Packet> {
    const query = isPlainQuery(request) ? parsePacket(anonymousQuery(request, randomInt(0x10000))) : undefined;
    const exchange = { host, port, request: query ?? request, signal };
    // Any other request may be signed or be an update, so it is sent once, unchanged, over the client's own transport.
    if (!query) return transport === 'tcp' ? overTcp(exchange) : overUdp(exchange, undefined);
    const response = await overUdp(exchange, timeoutMs / UDP_TRIES);
    return response.flags & dnsPacket.TRUNCATED_RESPONSE ? overTcp(exchange) : response;
  }

  return async (given) => {
    const request = parsePacket(given?.message);
    if (!request) throw new CoveyError('INVALID_ARGUMENT', 'the request is not a well-formed DNS message.');
    if (exchanges >= MAX_EXCHANGES) {
      throw new CoveyError('OVERLOADED', `${MAX_EXCHANGES} requests already wait for ${host}. Try again later.`);
    }
    const watchdog = new Watchdog({ limitMs: timeoutMs });
    exchanges++;
    try {
      const answer = await watchdog.wait(() => ask(request, given.transport, watchdog.signal));
      const response = Uint8Array.from(answer.bytes);
      response.set(request.bytes.subarray(0, 2));
      return response;
    } catch (cause) {
      const server = `the DNS server at ${host} port ${port}`;
      if (watchdog.timedOut) throw new CoveyError('TIMEOUT', `${server} gave no valid answer in ${timeoutMs} ms.`);
      throw new CoveyError('UNAVAILABLE', `${server} could not be asked: ${reasonOf(cause)}`, { cause });
    } finally {
      exchanges--;
    }
  };
}

async function overUdp({ host, port, request, signal }: Exchange, repeatMs: number | undefined): Promise<Packet> {
  const socket = createSocket(isIP(host) === 6 ? 'udp6' : 'udp4');
  let repeat: NodeJS.Timeout | undefined;
  try {
    const answered = new Promise<Packet>((resolve, reject) => {
      const send = (): void => socket.send(request.bytes, (error) => error && reject(error));
      socket.on('error', reject);
      socket.on('message', (message) => {
        const response = responseTo(request, message);
        if (response) resolve(response);
      });
      socket.on('connect', () => {
        if (repeatMs !== undefined) repeat = setInterval(send, repeatMs);
        send();
      });
      socket.connect(port, host);
    });
    return await unlessAborted(answered, signal);
  } finally {
    clearInterval(repeat);
    socket.close();
  }
}

async function overTcp({ host, port, request, signal }: Exchange): Promise<Packet> {
  const socket = connect({ host, port, signal });
  try {
    socket.write(framed(request.bytes));
    for await (const message of messagesOf(socket)) {
      const response = responseTo(request, message);
      if (response) return response;
    }
    throw new Error('it closed the connection without a valid answer');
  } finally {
    socket.destroy();
  }
}

/** Undefined for a message that is malformed or answers something else. */
function responseTo(request: Packet, message: Buffer): Packet | undefined {
  const response = parsePacket(message);
  if (!response || !(response.flags & RESPONSE) || response.opcode !== request.opcode) return undefined;
  if (message.readUInt16BE(0) !== request.bytes.readUInt16BE(0)) return undefined;
  if (response.questions.length > 0) return questionKey(response) === questionKey(request) ? response : undefined;
  // A refusal, or the response to an update, need not repeat the question.
  return response.rcode !== RCODE.NOERROR || !isPlainQuery(request) ? response : undefined;
}
