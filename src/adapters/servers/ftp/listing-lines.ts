import { nameOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { dateOf } from '../sending.js';

const HALF_YEAR_MS = 182 * 86_400_000;

/** As `ls -l` prints it, in UTC. No standard says so, but it is what clients parse. */
export function longLine(info: FileInfo, nowMs: number): string {
  const date = dateOf(info);
  const [, day = '', month, year, time = ''] = date.toUTCString().split(' ');
  const ageMs = nowMs - date.getTime();
  const when = `${month} ${day} ${ageMs >= 0 && ageMs < HALF_YEAR_MS ? time.slice(0, 5) : ` ${year}`}`;
  const mode = info.kind === 'directory' ? 'drwxr-xr-x' : '-rw-r--r--';
  return `${mode} 1 ftp ftp ${`${info.size}`.padStart(12)} ${when} ${nameOf(info.path)}`;
}

export const FACTS: readonly string[] = ['type', 'perm', 'size', 'modify'];

/** An entry of MLSD or MLST, by RFC 3659. It has those of the `selected` facts that are known. */
export function factsLine(info: FileInfo, selected: readonly string[], name = nameOf(info.path)): string {
  const isFile = info.kind === 'file';
  const values: Record<string, string | false> = {
    type: isFile ? 'file' : 'dir',
    perm: isFile ? 'r' : 'el',
    size: isFile && !info.provisional && `${info.size}`,
    modify: info.modifiedAt > 0 && timestampOf(info),
  };
  return `${selected.map((fact) => (values[fact] ? `${fact}=${values[fact]};` : '')).join('')} ${name}`;
}

export function timestampOf(info: FileInfo): string {
  return dateOf(info).toISOString().replace(/\D/g, '').slice(0, 14);
}

/** Whether a name fits a pattern with `*` and `?`. Unlike a regular expression, it never takes exponential time. */
export function fitsPattern(name: string, pattern: string): boolean {
  let at = 0;
  let next = 0;
  let star: { at: number; next: number } | undefined;
  while (at < name.length) {
    if (pattern[next] === '*') star = { at, next: ++next };
    else if (pattern[next] === '?' || pattern[next] === name[at]) [at, next] = [at + 1, next + 1];
    else if (star) [at, next] = [++star.at, star.next];
    else return false;
  }
  return /^\**$/.test(pattern.slice(next));
}
