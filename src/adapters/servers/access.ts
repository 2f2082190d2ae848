import { createHash, timingSafeEqual } from 'node:crypto';
import { BlockList, isIP } from 'node:net';
import { invalid } from '../../core/arguments.js';
import { CoveyError, show } from '../../core/errors.js';

/** Who may use a server. A client must satisfy both `allow` and `users`. */
export interface AccessOptions {
  /** Addresses and ranges, such as "10.1.2.3", "192.168.0.0/16" or "fd00::/8". Default: every address. */
  allow?: readonly string[];
  /** Passwords by user name. Default: no login is needed. */
  users?: Readonly<Record<string, string>>;
}

export class Access {
  readonly #allowed: BlockList | undefined;
  readonly #digests: Map<string, Buffer> | undefined;

  /** `usersName` is what an error calls `users`. */
  constructor({ allow, users }: AccessOptions, usersName = 'users') {
    this.#allowed = allow === undefined ? undefined : addressList(allow);
    this.#digests = users === undefined ? undefined : passwordDigests(usersName, users);
  }

  get needsLogin(): boolean {
    return this.#digests !== undefined;
  }

  admits(address: string | undefined): boolean {
    if (!this.#allowed) return true;
    const ip = plainAddress(address ?? '');
    return isIP(ip) !== 0 && this.#allowed.check(ip, isIP(ip) === 6 ? 'ipv6' : 'ipv4');
  }

  /**
   * Checks a login in constant time, so that timing reveals neither which users exist nor how much of a password is
   * right.
   */
  accepts(user: string, password: string): boolean {
    if (!this.#digests) return true;
    const expected = this.#digests.get(user);
    return timingSafeEqual(digestOf(password), expected ?? digestOf('')) && expected !== undefined;
  }
}

/** A socket that listens on IPv6 shows an IPv4 client as "::ffff:a.b.c.d". */
export function plainAddress(address: string): string {
  return address.replace(/^::ffff:(?=\d+\.)/i, '');
}

/** Reads one item of an address list. `name` is what the error calls it. */
export function checkAddressRange(name: string, value: unknown): { ip: string; bits: number; family: 'ipv4' | 'ipv6' } {
  const [, ip = '', suffix] = (typeof value === 'string' && /^([^/]+)(?:\/(\d{1,3}))?$/.exec(value)) || [];
  const maxBits = isIP(ip) === 6 ? 128 : 32;
  const bits = Number(suffix ?? maxBits);
  if (isIP(ip) === 0 || bits > maxBits) throw invalid(name, 'an IP address or a range such as "10.0.0.0/8"', value);
  return { ip, bits, family: maxBits === 128 ? 'ipv6' : 'ipv4' };
}

function addressList(allow: readonly string[]): BlockList {
  if (!Array.isArray(allow)) throw invalid('allow', 'an array of addresses', allow);
  const list = new BlockList();
  for (const [index, item] of allow.entries()) {
    const { ip, bits, family } = checkAddressRange(`allow[${index}]`, item);
    list.addSubnet(ip, bits, family);
  }
  return list;
}

function passwordDigests(name: string, users: Readonly<Record<string, string>>): Map<string, Buffer> {
  if (typeof users !== 'object' || users === null || Array.isArray(users)) {
    throw new CoveyError('INVALID_ARGUMENT', `${name} must be an object that gives each user name its password.`);
  }
  const digests = new Map<string, Buffer>();
  for (const [user, password] of Object.entries(users)) {
    if (!/^[^:\p{Cc}]+$/u.test(user)) throw invalid('a user name', 'free of colons and control characters', user);
    if (typeof password !== 'string' || !/^[^\r\n\0]+$/.test(password)) {
      throw new CoveyError('INVALID_ARGUMENT', `the password of ${show(user)} must be one line of text.`);
    }
    digests.set(user, digestOf(password));
  }
  return digests;
}

function digestOf(password: string): Buffer {
  return createHash('sha256').update(password).digest();
}
