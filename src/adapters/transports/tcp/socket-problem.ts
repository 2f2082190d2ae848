import type { Socket } from 'node:net';
import type { PeerCertificate, TLSSocket } from 'node:tls';
import { CoveyError, show } from '../../../core/errors.js';

/** Matches the codes that Node and OpenSSL give to a failed negotiation or an untrusted certificate. */
const TLS_FAILURE = /SSL|TLS|CERT|SIGNATURE|INVALID_(CA|PURPOSE)/;
const TLS_ADVICE = "Every node needs tls, with a certificate that names its host and is signed by the others' ca.";

const certificates = new WeakMap<Socket, { own: string | undefined; peer: string | undefined }>();

/** Keeps a description of both sides' certificates, since a socket that has failed no longer has them. */
export function noteCertificates(socket: TLSSocket): void {
  certificates.set(socket, { own: describe(socket.getCertificate()), peer: describe(socket.getPeerCertificate()) });
}

/** Classifies a socket error: FORBIDDEN for TLS, which needs an operator, or UNAVAILABLE, which may pass by itself. */
export function socketProblem(remote: string, cause: NodeJS.ErrnoException, socket?: Socket): CoveyError {
  const code = cause.code ?? cause.message;
  if (TLS_FAILURE.test(code)) return tlsProblem(remote, cause, socket);
  const meaning = code === 'ENOENT' ? ' Its socket is gone, as when its process has ended.' : '';
  return new CoveyError('UNAVAILABLE', `the connection with ${remote} failed (${code}).${meaning}`, { cause });
}

export function tlsProblem(remote: string, cause: NodeJS.ErrnoException, socket?: Socket): CoveyError {
  const code = cause.code ?? cause.message;
  const peer = socket && certificates.get(socket)?.peer;
  const shown = peer ? ` Its certificate is ${peer}.` : '';
  return new CoveyError('FORBIDDEN', `TLS with ${remote} failed (${code}).${shown} ${TLS_ADVICE}`, { cause });
}

/** A node that refuses a caller's certificate only hangs up, so the caller cannot be sure of the reason. */
export function hungUp(remote: string, socket: Socket, cause?: Error): CoveyError {
  const own = certificates.get(socket)?.own;
  const guess = own ? `it may not trust this node's certificate, ${own}` : 'it may be closing, or differ in using tls';
  const text = `${remote} hung up during the handshake. Its own problem events say why: ${guess}.`;
  return new CoveyError('UNAVAILABLE', text, cause && { cause });
}

function describe(certificate: Partial<PeerCertificate> | null): string | undefined {
  if (!certificate?.raw) return undefined;
  const { subject, subjectaltname, issuer, serialNumber, valid_from, valid_to } = certificate;
  const name = (party: PeerCertificate['subject'] | undefined): string => show(String(party?.CN ?? party?.O ?? ''));
  const hosts = subjectaltname === undefined ? '' : `for ${show(subjectaltname)}, `;
  return `${name(subject)} (${hosts}serial ${serialNumber}, issued by ${name(issuer)}, valid from ${valid_from} to ${valid_to})`;
}
