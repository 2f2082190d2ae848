import { createPrivateKey, X509Certificate } from 'node:crypto';
import type { SecureContextOptions } from 'node:tls';
import { CoveyError, reasonOf } from '../../../core/errors.js';

const BEFORE_CERTIFICATE = /(?=-----BEGIN [A-Z0-9 ]*CERTIFICATE-----)/;

/**
 * Refuses material that Node would load, but with which no handshake could succeed. A rotation ends every connection, so
 * one that read a half-written file would cut a healthy node off from its fleet.
 */
export function checkReplacement({ ca, cert, key, passphrase }: SecureContextOptions): void {
  for (const bundle of [ca ?? []].flat()) checkAuthorities(Buffer.from(bundle).toString());
  // Several keys, or a pfx, are left to Node's own checks.
  if (!cert || !key || Array.isArray(cert) || Array.isArray(key)) return;
  const certificate = new X509Certificate(cert);
  // OpenSSL compares a key only with a certificate of the same algorithm.
  if (!certificate.checkPrivateKey(createPrivateKey({ key, passphrase }))) {
    throw unusable('key does not belong to cert');
  }
  if (Date.parse(certificate.validTo) < Date.now()) throw unusable(`cert expired on ${certificate.validTo}`);
}

/** Node passes over whatever in `ca` is not a whole certificate. */
function checkAuthorities(bundle: string): void {
  const certificates = bundle.split(BEFORE_CERTIFICATE).filter((part) => part.search(BEFORE_CERTIFICATE) === 0);
  if (certificates.length === 0) throw unusable('ca holds no certificate. Give the PEM text, not its path');
  try {
    for (const text of certificates) new X509Certificate(text);
  } catch (cause) {
    throw unusable(`ca holds a certificate that is cut short or damaged (${reasonOf(cause)})`);
  }
}

function unusable(fault: string): CoveyError {
  return new CoveyError('INVALID_ARGUMENT', `tls cannot be used: ${fault}.`);
}
