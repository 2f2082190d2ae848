import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { connect, isIP } from 'node:net';
import dnsPacket from 'dns-packet';
import { checkInteger, checkNumber, checkOptions, invalid } from '../../../core/arguments.js';
import { CoveyError, hasCode, reasonOf } from '../../../core/errors.js';
import { systemClock } from '../../../runtime/system-clock.js';
import { atMost, unlessAborted, Watchdog } from '../../../runtime/timeout.js';
import { OPCODE, type Packet, parsePacket, questionKey, RCODE, RESPONSE } from './packet.js';
import { type DnsRequest, dnsProtocol } from './protocol.js';
import { anonymousQuery, isPlainQuery } from './queries.js';
import { framed, messagesOf } from './stream.js';
import { UnseenUpdates } from './unseen-updates.js';

/** Each exchange has a socket of its own, which gives it a fresh port. */
const MAX_EXCHANGES = 512;
const UDP_TRIES = 3;
/** How long an update's response waits to learn whether the server shows the change, so that the next answer keeps its TTL. */
const CHECK_WAIT_MS = 250;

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
  const unseen = new UnseenUpdates(systemClock, (message) => exchange(parseRequest(message), 'udp'), timeoutMs);
  let exchanges = 0;

  async function ask(request: Packet, transport: DnsRequest['transport'], signal: AbortSignal): Promise<Packet> {
    const shared = isPlainQuery(request) ? parsePacket(anonymousQuery(request, randomInt(0x10000))) : undefined;
    const target = { host, port, request: shared ?? request, signal };
    // Any other request may be signed or be an update, so it is sent once, unchanged, over the client's own transport.
    if (!shared) return transport === 'tcp' ? overTcp(target) : overUdp(target, undefined);
    const response = await overUdp(target, timeoutMs / UDP_TRIES);
    return response.flags & dnsPacket.TRUNCATED_RESPONSE ? overTcp(target) : response;
  }

  async function exchange(request: Packet, transport: DnsRequest['transport']): Promise<Packet> {
    if (exchanges >= MAX_EXCHANGES) {
      throw new CoveyError('OVERLOADED', `${MAX_EXCHANGES} requests already wait for ${host}. Try again later.`);
    }
    const watchdog = new Watchdog({ limitMs: timeoutMs });
    exchanges++;
    try {
      return await watchdog.wait(() => ask(request, transport, watchdog.signal));
    } catch (cause) {
      const server = `the DNS server at ${host} port ${port}`;
      if (watchdog.timedOut) throw new CoveyError('TIMEOUT', `${server} gave no valid answer in ${timeoutMs} ms.`);
      throw new CoveyError('UNAVAILABLE', `${server} could not be asked: ${reasonOf(cause)}`, { cause });
    } finally {
      exchanges--;
    }
  }

  async function update(request: Packet, transport: DnsRequest['transport']): Promise<Packet> {
    const answer = await exchange(request, transport).catch((error) => {
      // The server may have taken an update that it did not answer.
      if (!hasCode(error, 'OVERLOADED')) void unseen.add(request);
      throw error;
    });
    if (dnsProtocol.outcome?.(answer.bytes, { message: request.bytes, transport }) !== 'refused') {
      await atMost(CHECK_WAIT_MS, unseen.add(request));
    }
    return answer;
  }

  async function query(request: Packet, transport: DnsRequest['transport']): Promise<Packet> {
    const askedAt = systemClock.now();
    const answer = await exchange(request, transport);
    // Any other response is not cached, and may be signed.
    if (isPlainQuery(request)) unseen.limit(answer, askedAt);
    return answer;
  }

  return async (given) => {
    const request = parseRequest(given?.message);
    const answer = await (request.opcode === OPCODE.UPDATE ? update : query)(request, given.transport);
    const response = Uint8Array.from(answer.bytes);
    response.set(request.bytes.subarray(0, 2));
    return response;
  };
}

function parseRequest(message: Uint8Array): Packet {
  const request = parsePacket(message);
  if (request) return request;
  throw new CoveyError('INVALID_ARGUMENT', 'the request is not a well-formed DNS message.');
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
