import { CoveyError, type ErrorCode, reasonOf } from '../../../core/errors.js';
import { fieldsOf } from '../../transports/fields.js';

/** etcd has refused this client's credentials. Every member would, so there is no use in waiting for another. */
export class CredentialsRefused extends CoveyError {}

const MAX_QUOTED_LENGTH = 240;

const CREDENTIALS = /etcdserver: .*(auth|permission denied|user name is empty)|^auth:/;

/** The cause behind each complaint that has a known cure. The first match counts. */
const CAUSES: readonly (readonly [RegExp, ErrorCode, string])[] = [
  [
    /CommonName of client/,
    'FORBIDDEN',
    'With authentication on, its gateway refuses a client certificate that has a common name (CN). Use one without, ' +
      'and log in with username and password.',
  ],
  [
    /handshake failed|tls: |x509: /,
    'FORBIDDEN',
    "Its gateway calls the member with the server's own certificate, which must also be valid for client authentication.",
  ],
  [/^HTTP 40[13]/, 'FORBIDDEN', 'A proxy in front of etcd may have refused the request.'],
  [
    /^HTTP (404|405|415)/,
    'UNAVAILABLE',
    'Covey needs the JSON gateway of etcd 3.4 or later. Set enable-grpc-gateway to true, and use a client URL.',
  ],
  [/HTTP request to an HTTPS/, 'UNAVAILABLE', 'Use an https endpoint.'],
  [/database space exceeded/, 'UNAVAILABLE', 'It is over its quota. Compact and defragment it, then disarm the alarm.'],
  [/no leader|leader changed|request timed out/, 'UNAVAILABLE', 'It is electing a leader, or has lost its majority.'],
];

/** Explains what etcd, or something in its place, answered. */
export function refusalProblem(origin: string, complaint: string): CoveyError {
  const said = `etcd at ${origin} answered ${JSON.stringify(complaint.slice(0, MAX_QUOTED_LENGTH))}.`;
  if (CREDENTIALS.test(complaint)) {
    const advice = 'Check username and password, and that their role covers the prefix.';
    return new CredentialsRefused('FORBIDDEN', `${said} ${advice}`);
  }
  const [, code, advice] = CAUSES.find(([pattern]) => pattern.test(complaint)) ?? [];
  return new CoveyError(code ?? 'UNAVAILABLE', `${said} ${advice ?? 'Check the endpoint and its health.'}`);
}

/** Explains why no answer came. */
export function connectionProblem(origin: string, cause: unknown): CoveyError {
  const code = String(fieldsOf(cause).code ?? '');
  const reason = reasonOf(cause).trim() || code;
  if (/wrong version number/.test(reason)) {
    return new CoveyError('UNAVAILABLE', `etcd at ${origin} does not speak TLS. Use an http endpoint.`, { cause });
  }
  if (/SSL|TLS|CERT|SIGNATURE/.test(code) || /certificate/.test(reason)) {
    const advice = "Check that tls.ca signed the server's certificate, and that etcd trusts tls.cert.";
    return new CoveyError('FORBIDDEN', `TLS with etcd at ${origin} failed (${reason}). ${advice}`, { cause });
  }
  const advice = 'Check that it is running, and whether it expects http or https.';
  return new CoveyError('UNAVAILABLE', `etcd at ${origin} is out of reach (${reason}). ${advice}`, { cause });
}
