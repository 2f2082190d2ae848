import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** A throwaway certificate authority, made with openssl. */
export function authority() {
  const folder = mkdtempSync(join(tmpdir(), 'covey-ca-'));
  const pathOf = (name: string) => join(folder, name);
  const make = (name: string, ...more: string[]) => {
    const fixed = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1'.split(' ');
    const files = ['-keyout', `${name}.key`, '-out', `${name}.pem`];
    execFileSync('openssl', [...fixed, '-subj', `/CN=${name}`, ...files, ...more], { cwd: folder, stdio: 'pipe' });
  };
  make('ca');
  const ca = readFileSync(pathOf('ca.pem'));
  return {
    ca,
    pathOf,
    issue(name: string, altName = 'IP:127.0.0.1') {
      const extensions = ['-addext', `subjectAltName=${altName}`, '-addext', 'basicConstraints=CA:FALSE'];
      make(name, '-CA', 'ca.pem', '-CAkey', 'ca.key', ...extensions);
      return { ca, key: readFileSync(pathOf(`${name}.key`)), cert: readFileSync(pathOf(`${name}.pem`)) };
    },
    remove: () => rmSync(folder, { recursive: true }),
  };
}
