import { BlockList, isIPv6 } from 'node:net';

export interface Address {
  host: string;
  port: number;
}

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

const WILDCARD = new BlockList();
WILDCARD.addAddress('0.0.0.0');
WILDCARD.addAddress('::', 'ipv6');

export function isLoopback(ip: string): boolean {
  return LOOPBACK.check(ip, isIPv6(ip) ? 'ipv6' : 'ipv4');
}

export function isWildcard(ip: string): boolean {
  return WILDCARD.check(ip, isIPv6(ip) ? 'ipv6' : 'ipv4');
}

export function formatAddress({ host, port }: Address): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Reads "host:port" or "[ipv6]:port". Undefined unless it is an address that can be dialled. */
export function parseAddress(text: string): Address | undefined {
  const [, bracketed, plain, digits] = /^(?:\[(.+)\]|([\w.-]+)):([1-9]\d{0,4})$/.exec(text) ?? [];
  const host = bracketed !== undefined && isIPv6(bracketed) ? bracketed : plain;
  const port = Number(digits);
  return host === undefined || port > 65_535 || isWildcard(host) ? undefined : { host, port };
}
