// The sources of a fetch on the workbench: the origin in memory, and the transfer that another edge has sent.
import { bytes, decode, encode, optional, record } from '../../../core/encoding/fields.js';
import { CoveyError, show } from '../../../core/errors.js';
import type { FileInfo } from '../../../core/storage.js';
import { fileShape } from '../../../demand-delivery/messages.js';
import type { OriginTree } from '../../origin-tree.js';

export interface MemorySource {
  readonly info: FileInfo;
  readonly digests?: Uint8Array;
  /** Throws if the source breaks off. `isLast`: its body ends after these bytes. */
  read(start: number, end: number, isLast: boolean): Uint8Array;
}

const transfer = record({ file: optional(record(fileShape)), digests: optional(bytes), content: bytes });

/** A sender that fails gives less `content` than was asked for, or no `file` at all. */
export function encodeTransfer(
  file: FileInfo | undefined,
  digests: Uint8Array | undefined,
  content: Uint8Array,
): Uint8Array {
  return encode(transfer, { file, digests, content });
}

/** `first` is the offset in the file at which the transfer's content begins. */
export function edgeSource(body: Uint8Array, first: number): MemorySource {
  const { file, digests, content } = decode(transfer, body);
  const brokeOff = (): CoveyError => new CoveyError('UNAVAILABLE', 'the other edge could not finish sending.');
  if (!file) throw brokeOff();
  return {
    info: { ...file, kind: 'file' },
    digests,
    read(start, end) {
      if (end - first > content.length) throw brokeOff();
      return content.subarray(start - first, end - first);
    },
  };
}

/**
 * Reads as a web server does whose files are overwritten in place: each piece is taken from the file as it is then, and
 * a change is noticed only at the end of the body. That is the hardest origin for an edge to be right about.
 */
export function originSource(origin: OriginTree, pathAtOrigin: string, path: string): MemorySource | undefined {
  const opened = origin.read(pathAtOrigin);
  if (!opened) return undefined;
  return {
    info: { ...opened.info, path },
    read(start, end, isLast) {
      origin.reach(pathAtOrigin);
      const current = origin.peek(pathAtOrigin);
      if (isLast && current?.info.version !== opened.info.version) {
        throw new CoveyError('CONFLICT', `${show(path)} changed while it was being read.`);
      }
      const content = new Uint8Array(end - start);
      content.set(current?.data.subarray(start, end) ?? []);
      origin.counts.bytesRead += content.length;
      return content;
    },
  };
}
