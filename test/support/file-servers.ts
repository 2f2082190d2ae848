// nginx, Apache and vsftpd, each serving a folder. Benchmarks may import this, so it must not import vitest.
import { chmod, mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { type Server, startServer } from './servers.js';

const asRoot = process.getuid?.() === 0;

/** `root` appears at /html/ with index pages and at /json/ with JSON indexes. */
export function startNginx(root: string): Promise<Server> {
  return startServer({
    program: 'nginx',
    async args({ host, port, folder }) {
      const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((use) => `${use}_temp_path ${use};`);
      const config = `daemon off; master_process off; pid nginx.pid; events {}
        http {
          access_log access.log; sendfile on; ${temporary.join(' ')}
          server {
            listen ${host}:${port}; autoindex on;
            location /html/ { alias ${root}/; }
            location /json/ { alias ${root}/; autoindex_format json; }
          }
        }`;
      await writeFile(join(folder, 'nginx.conf'), config);
      return ['-p', folder, '-c', 'nginx.conf', '-e', 'stderr'];
    },
  });
}

/** `root` appears at /plain/, /fancy/ and /table/ in Apache's three styles of index, and at /dav/ by WebDAV. */
export function startApache(root: string): Promise<Server> {
  const modules = ['mpm_event', 'authz_core', 'alias', 'dir', 'autoindex', 'dav', 'dav_fs'];
  return startServer({
    program: 'apache2',
    async args({ host, port, folder }) {
      // Started by root, Apache works as another user.
      await chmod(folder, 0o777);
      const config = [
        ...modules.map((name) => `LoadModule ${name}_module /usr/lib/apache2/modules/mod_${name}.so`),
        ...(asRoot ? ['User www-data', 'Group www-data'] : []),
        ...[`Listen ${host}:${port}`, `ServerName ${host}`, 'PidFile pid', 'ErrorLog error.log', 'DefaultRuntimeDir .'],
        ...['StartServers 1', `DocumentRoot ${folder}`, `DavLockDB ${folder}/locks`, 'Options Indexes FollowSymLinks'],
        ...['plain', 'fancy', 'table', 'dav'].map((place) => `Alias /${place} ${root}`),
        '<Location /fancy>\nIndexOptions FancyIndexing IconsAreLinks\n</Location>',
        '<Location /table>\nIndexOptions FancyIndexing HTMLTable\n</Location>',
        '<Location /dav>\nDav On\nDirectoryIndex disabled\n</Location>',
      ];
      await writeFile(join(folder, 'apache.conf'), config.join('\n'));
      // With FOREGROUND, Apache would signal the whole process group when it stops.
      return ['-d', folder, '-f', 'apache.conf', '-DNO_DETACH'];
    },
  });
}

/** `root` is the anonymous user's directory. Without a chroot, the origin alone keeps links from leading out. */
export function startVsftpd(root: string, extra: readonly string[] = []): Promise<Server> {
  return startServer({
    program: 'vsftpd',
    async args({ host, port, folder }) {
      await mkdir(join(folder, 'empty'), { recursive: true });
      const config = [
        ...['listen=YES', `listen_address=${host}`, `listen_port=${port}`, 'background=NO', 'seccomp_sandbox=NO'],
        ...[
          'run_as_launching_user=YES',
          'anonymous_enable=YES',
          `anon_root=${root}`,
          `secure_chroot_dir=${folder}/empty`,
        ],
        ...['isolate=NO', 'isolate_network=NO', ...extra],
      ];
      await writeFile(join(folder, 'vsftpd.conf'), `${config.join('\n')}\n`);
      return [join(folder, 'vsftpd.conf')];
    },
  });
}
