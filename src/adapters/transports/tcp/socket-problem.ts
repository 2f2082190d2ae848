import { CoveyError } from '../../../core/errors.js';

/** Matches the codes that Node and OpenSSL give to a failed negotiation or an untrusted certificate. */
const TLS_FAILURE = /SSL|TLS|CERT|SIGNATURE|INVALID_(CA|PURPOSE)/;

/** Classifies a socket error: FORBIDDEN for TLS, which needs an operator, or UNAVAILABLE, which may pass by itself. */
export function socketProblem(remote: string, cause: NodeJS.ErrnoException): CoveyError {
  const code = cause.code ?? cause.message;
  if (!TLS_FAILURE.test(code)) {
    return new CoveyError('UNAVAILABLE', `the connection with ${remote} failed (${code}).`, { cause });
  }
  const advice = "Every node needs tls, with a certificate that names its host and is signed by the others' ca.";
  return new CoveyError('FORBIDDEN', `TLS with ${remote} failed (${code}). ${advice}`, { cause });
}
