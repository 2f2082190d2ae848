// dialler → acceptor  { covey: newest version it speaks, from, to, nonce }
// acceptor → dialler  { covey: version chosen, nonce }
// dialler → acceptor  { proof }
// acceptor → dialler  { proof }, or { refused }
//
// The dialler proves itself first, so a stranger who connects gets nothing to test guesses of the secret against.
// An acceptor with two secrets answers with the one that the dialler proved.
import { createHmac, timingSafeEqual } from 'node:crypto';
import type { NodeId } from '../../../core/adapters.js';
import { CoveyError, show } from '../../../core/errors.js';
import type { Fields } from '../fields.js';
import { isId } from '../names.js';

const VERSION = 1;

export interface Credentials {
  readonly id: NodeId;
  /**
   * Empty if no secret is set. The handshake is the same either way, so a secret on one side only fails as a wrong one.
   */
  readonly secret: string;
  /** Accepted too, so that a fleet can change its secret one node at a time. */
  readonly secondSecret?: string | undefined;
}

/** The errors by which an acceptor has refused a dialler's secret. A dial with the second secret may still succeed. */
export const refusedSecrets = new WeakSet<CoveyError>();

/** How a handshake ended, and the last message to send. */
type Outcome = ({ peer: NodeId } | { error: CoveyError }) & { reply?: Fields };

/** Yields what to send, if anything, and is resumed with the next message from the other side. */
export type Handshake = Generator<Fields | undefined, Outcome, Fields>;

export function* dialling(self: Credentials, to: NodeId, nonce: string): Handshake {
  const hello = { covey: VERSION, from: self.id, to, nonce };
  const challenge = yield hello;
  if (challenge.covey !== VERSION || typeof challenge.nonce !== 'string') return foreign(to);

  const verdict = yield { proof: prove(self.secret, 'dialler', hello, challenge) };
  if (verdict.refused === 'address') return { error: misaddressed(self.id, to, verdict.id) };
  if (matches(verdict.proof, prove(self.secret, 'acceptor', hello, challenge))) return { peer: to };
  const error = wrongSecret(to);
  if (verdict.refused === 'secret') refusedSecrets.add(error);
  return { error };
}

export function* accepting(self: Credentials, remote: string, nonce: string): Handshake {
  const hello = yield undefined;
  const { covey: newest, from, to } = hello;
  if (typeof newest !== 'number' || newest < VERSION) return foreign(remote);
  if (!isId(from) || !isId(to) || typeof hello.nonce !== 'string') return foreign(remote);

  const challenge = { covey: VERSION, nonce };
  const answer = yield challenge;
  const secret = [self.secret, self.secondSecret].find(
    (known) => known !== undefined && matches(answer.proof, prove(known, 'dialler', hello, challenge)),
  );
  if (secret === undefined) {
    return { error: wrongSecret(`${remote}, which calls itself ${show(from)},`), reply: { refused: 'secret' } };
  }
  // The proof is genuine, but was made for another node. Something forwarded the connection: a misconfigured proxy, or
  // an attacker who was dialled and relays the handshake here.
  if (to !== self.id) return { error: misaddressed(from, to, self.id), reply: { refused: 'address', id: self.id } };
  return { peer: from, reply: { proof: prove(secret, 'acceptor', hello, challenge) } };
}

/**
 * Proves knowledge of the secret. The role keeps a proof from being reflected to its sender, the ids keep it from being
 * relayed to another node, and the nonces keep it from being replayed.
 */
function prove(secret: string, role: 'dialler' | 'acceptor', hello: Fields, challenge: Fields): string {
  const facts = ['covey-tcp', role, hello.covey, hello.from, hello.to, hello.nonce, challenge.covey, challenge.nonce];
  return createHmac('sha256', secret).update(JSON.stringify(facts)).digest('hex');
}

function matches(given: unknown, expected: string): boolean {
  if (typeof given !== 'string' || Buffer.byteLength(given) !== expected.length) return false;
  return timingSafeEqual(Buffer.from(given), Buffer.from(expected));
}

function foreign(remote: string): Outcome {
  return { error: new CoveyError('CORRUPT', `${remote} does not speak version ${VERSION} of Covey's TCP handshake.`) };
}

function wrongSecret(remote: string): CoveyError {
  return new CoveyError('FORBIDDEN', `${remote} does not share this node's secret. Give every node the same secret.`);
}

function misaddressed(from: NodeId, dialled: NodeId, reached: unknown): CoveyError {
  return new CoveyError(
    'FORBIDDEN',
    `${show(from)} dialled ${show(dialled)} and reached ${show(reached)}. ` +
      "Name each peer exactly by its transport's id, or set advertise to the address that its peers dial.",
  );
}
