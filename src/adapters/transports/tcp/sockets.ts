import * as net from 'node:net';
import * as tls from 'node:tls';
import { invalid } from '../../../core/arguments.js';
import { CoveyError, reasonOf } from '../../../core/errors.js';
import type { Address } from './address.js';

type TlsOptions = tls.TlsOptions & Pick<tls.ConnectionOptions, 'servername' | 'checkServerIdentity'>;

/** Both ends of plain TCP, or of mutual TLS. */
export interface Sockets {
  readonly server: net.Server;
  connect(address: Address): net.Socket;
}

export function plainSockets(): Sockets {
  return { server: net.createServer(), connect: (address) => net.connect(address) };
}

export function tlsSockets(given: object): Sockets {
  const options = { ...checkTls(given), requestCert: true, rejectUnauthorized: true };
  try {
    const secureContext = tls.createSecureContext(options);
    const { servername, checkServerIdentity = tls.checkServerIdentity } = options;
    return {
      server: tls.createServer(options),
      connect: (address) =>
        tls.connect({
          ...address,
          secureContext,
          checkServerIdentity,
          rejectUnauthorized: true,
          servername: servername ?? (net.isIP(address.host) ? undefined : address.host),
        }),
    };
  } catch (cause) {
    const text = `tls cannot be used (${reasonOf(cause)}). Give the contents of the files, not their paths.`;
    throw new CoveyError('INVALID_ARGUMENT', text, { cause });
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
