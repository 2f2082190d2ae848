import * as net from 'node:net';
import * as tls from 'node:tls';
import { invalid } from '../../../core/arguments.js';
import { CoveyError, reasonOf } from '../../../core/errors.js';
import type { Address } from './address.js';
import { noteCertificates } from './socket-problem.js';
import { checkReplacement } from './tls-material.js';

type TlsOptions = tls.TlsOptions & Pick<tls.ConnectionOptions, 'servername' | 'checkServerIdentity'>;

/** Both ends of plain TCP, or of mutual TLS. */
export interface Sockets {
  readonly server: net.Server;
  connect(address: Address): net.Socket;
  /** Uses other keys and certificates for later connections. If it throws, nothing has changed. */
  replaceTls(given: object): void;
}

export function plainSockets(): Sockets {
  return {
    server: net.createServer(),
    connect: (address) => net.connect(address),
    replaceTls() {
      throw new CoveyError('INVALID_ARGUMENT', 'tls cannot be turned on in a transport that was opened without it.');
    },
  };
}

export function tlsSockets(given: object): Sockets {
  let current = loadTls(given);
  // The `Listener` refuses a caller whose certificate is missing or untrusted. Node would too, but would discard the
  // certificate before an error could name it.
  const server = usingTls(() => tls.createServer({ ...current.options, requestCert: true, rejectUnauthorized: false }));
  return {
    server,
    connect(address) {
      const { servername, checkServerIdentity = tls.checkServerIdentity } = current.options;
      const socket = tls.connect({
        ...address,
        secureContext: current.secureContext,
        checkServerIdentity,
        rejectUnauthorized: true,
        servername: servername ?? (net.isIP(address.host) ? undefined : address.host),
      });
      // This must run before Node's own listener, which destroys the socket if it does not trust the certificate.
      return socket.prependOnceListener('secure', () => noteCertificates(socket));
    },
    replaceTls(next) {
      const loaded = loadTls(next);
      checkReplacement(loaded.options);
      usingTls(() => server.setSecureContext(loaded.options));
      current = loaded;
    },
  };
}

/** Why a caller's certificate does not admit it, as OpenSSL's code. Undefined if it does. */
export function certificateFault(socket: tls.TLSSocket): string | undefined {
  // Node calls a resumed TLS 1.3 session authorized even if it was begun with no certificate.
  if (!socket.getPeerCertificate()?.raw) return 'PEER_DID_NOT_RETURN_A_CERTIFICATE';
  return socket.authorized ? undefined : String(socket.authorizationError);
}

function loadTls(given: object): { options: TlsOptions; secureContext: tls.SecureContext } {
  const options = { ...checkTls(given) };
  return { options, secureContext: usingTls(() => tls.createSecureContext(options)) };
}

function usingTls<T>(work: () => T): T {
  try {
    return work();
  } catch (cause) {
    const advice = 'Give a key and the certificate that belongs to it: the contents of the files, not their paths.';
    throw new CoveyError('INVALID_ARGUMENT', `tls cannot be used (${reasonOf(cause)}). ${advice}`, { cause });
  }
}

function checkTls(given: unknown): TlsOptions {
  if (typeof given !== 'object' || given === null) throw invalid('tls', 'an object with key, cert and ca', given);
  const options: TlsOptions = given;
  if (!options.pfx && !(options.key && options.cert)) {
    throw new CoveyError('INVALID_ARGUMENT', 'tls needs key and cert, or pfx: each node proves itself to the others.');
  }
  if (!options.ca) {
    throw new CoveyError(
      'INVALID_ARGUMENT',
      'tls needs ca. Without it, any public certificate would admit its holder.',
    );
  }
  for (const check of ['requestCert', 'rejectUnauthorized'] as const) {
    if (options[check] === false) throw invalid(`tls.${check}`, 'true, since TLS must authenticate both sides', false);
  }
  return options;
}
