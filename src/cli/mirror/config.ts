import { Access, checkAddressRange } from '../../adapters/servers/access.js';
import { checkPassiveHost, checkPortRange, type FtpFrontOptions } from '../../adapters/servers/ftp/index.js';
import type { HttpFrontOptions } from '../../adapters/servers/http/index.js';
import { checkSecret } from '../../adapters/transports/names.js';
import { parseAddress } from '../../adapters/transports/tcp/address.js';
import type { TcpOptions } from '../../adapters/transports/tcp/index.js';
import { checkText, invalid } from '../../core/arguments.js';
import type { EdgeOptions, Mounts } from '../../demand-delivery/api.js';
import { Setting } from './config-file.js';
import { durationMs, mounts, secret, sizeBytes, tlsFiles } from './config-values.js';

/** Options, with the setting to blame if they turn out not to work. */
export interface Part<Options> {
  readonly setting: Setting;
  readonly options: Options;
}

export interface Config {
  readonly node: {
    name?: string;
    leaseMs?: number;
    timeoutMs?: number;
    mounts: Mounts;
    mountOptions: EdgeOptions['mountOptions'];
  };
  readonly store: Part<string> | undefined;
  readonly transport: Part<TcpOptions>;
  readonly directory: Part<{ pollMs?: number }> | undefined;
  /** Without `directories`, the edge follows this process's own directory server. */
  readonly edge: Part<Partial<Pick<EdgeOptions, 'directories' | 'maxBytes' | 'url' | 'prefetch'>>> | undefined;
  readonly http: Part<HttpFrontOptions> | undefined;
  readonly ftp: Part<FtpFrontOptions> | undefined;
  readonly log: { requests: boolean; statusMs: number };
}

const SERVER_FIELDS = ['host', 'port', 'allow', 'users', 'maxClients', 'stallMs'] as const;

export function readConfig(file: string): Config {
  const root = Setting.ofFile(file);
  const top = root.fields(
    ...(['mounts', 'directory', 'edge', 'http', 'ftp', 'store', 'transport'] as const),
    ...(['name', 'leaseMs', 'timeoutMs', 'log'] as const),
  );
  if (!top.mounts) throw root.wrong('needs "mounts": the origins, by the path at which each appears.');
  if (!top.directory && !top.edge) throw root.wrong('needs "directory", "edge" or both. Each may be {}.');
  if (!top.edge && (top.http ?? top.ftp)) throw (top.http ?? top.ftp)?.wrong('serves an edge, so it needs "edge".');
  const part = <Options>(setting: Setting | undefined, read: (setting: Setting) => Options) =>
    setting && { setting, options: read(setting) };
  return {
    node: {
      name: top.name?.check((name, value) => checkText(name, value, 100)),
      leaseMs: durationMs(top.leaseMs),
      timeoutMs: durationMs(top.timeoutMs),
      ...mounts(top.mounts),
    },
    store: part(top.store, (store) => store.localPath()),
    transport: part(top.transport, transportOptions) ?? { setting: root, options: {} },
    directory: part(top.directory, (directory) => ({ pollMs: durationMs(directory.fields('pollMs').pollMs) })),
    edge: part(top.edge, (edge) => edgeOptions(edge, top.directory !== undefined)),
    http: part(top.http, httpOptions),
    ftp: part(top.ftp, ftpOptions),
    log: logOptions(top.log),
  };
}

function transportOptions(setting: Setting): TcpOptions {
  const fields = setting.fields('host', 'port', 'advertise', 'secret', 'tls');
  const shared = fields.secret && secret(fields.secret);
  return {
    host: fields.host?.text(),
    port: fields.port?.integer(0, 65_535),
    advertise: fields.advertise?.check(checkPeerAddress),
    secret: fields.secret?.check((name) => checkSecret(name, shared)),
    tls: tlsFiles(fields.tls),
  };
}

function edgeOptions(setting: Setting, hasDirectory: boolean): NonNullable<Config['edge']>['options'] {
  const fields = setting.fields('directories', 'maxBytes', 'url', 'prefetch');
  const directories = fields.directories?.items().map((item) => item.check(checkPeerAddress));
  if (directories ? directories.length === 0 : !hasDirectory) {
    throw (fields.directories ?? setting).wrong('needs a directory server: "directories": ["HOST:PORT"].');
  }
  const prefetch = fields.prefetch?.fields('patterns', 'minReads');
  return {
    directories,
    maxBytes: fields.maxBytes && sizeBytes(fields.maxBytes),
    url: fields.url?.text(),
    prefetch: prefetch && {
      patterns: prefetch.patterns?.items().map((pattern) => pattern.text()),
      minReads: prefetch.minReads?.integer(1),
    },
  };
}

function httpOptions(setting: Setting): HttpFrontOptions {
  const fields = setting.fields(...SERVER_FIELDS, 'operators', 'tls');
  return { ...serverOptions(fields, 8080), operators: logins(fields.operators), tls: tlsFiles(fields.tls) };
}

function ftpOptions(setting: Setting): FtpFrontOptions {
  const fields = setting.fields(...SERVER_FIELDS, 'passivePorts', 'passiveHost');
  return {
    ...serverOptions(fields, 2121),
    passivePorts: fields.passivePorts?.check(checkPortRange),
    passiveHost: fields.passiveHost?.check(checkPassiveHost),
  };
}

function serverOptions(
  fields: Partial<Record<(typeof SERVER_FIELDS)[number], Setting>>,
  defaultPort: number,
): Omit<HttpFrontOptions, 'tls'> {
  for (const item of fields.allow?.items() ?? []) item.check(checkAddressRange);
  const users = logins(fields.users);
  return {
    host: fields.host?.text(),
    port: fields.port?.integer(0, 65_535) ?? defaultPort,
    allow: fields.allow?.items().map((item) => item.text()),
    users,
    maxClients: fields.maxClients?.integer(1),
    stallMs: durationMs(fields.stallMs),
  };
}

function logins(setting: Setting | undefined): Record<string, string> | undefined {
  if (!setting) return undefined;
  const users = Object.fromEntries([...setting.entries()].map(([user, password]) => [user, secret(password)]));
  setting.check(() => new Access({ users }));
  return users;
}

function logOptions(setting: Setting | undefined): Config['log'] {
  const fields = setting?.fields('requests', 'statusMs');
  const requests = fields?.requests?.check((name, value) => {
    if (typeof value === 'boolean') return value;
    throw invalid(name, 'true or false', value);
  });
  return { requests: requests ?? true, statusMs: durationMs(fields?.statusMs, 10) ?? 60_000 };
}

function checkPeerAddress(name: string, value: unknown): string {
  if (typeof value === 'string' && parseAddress(value)) return value;
  throw invalid(name, '"HOST:PORT", such as "10.0.0.5:7400"', value);
}
