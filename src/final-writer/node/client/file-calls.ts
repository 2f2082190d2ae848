import type { FileInfo } from '../../../core/storage.js';
import type { CloseResult, FileSnapshot } from '../../machine/client/outputs.js';
import type { FileVersion } from '../../version.js';

/** What a write is built on: see the `write` command. */
export interface Basis {
  readonly blind: boolean;
  readonly base: FileVersion | undefined;
  readonly strict?: boolean;
}

export const BLIND: Basis = { blind: true, base: undefined };

/** The machine's calls, bound to one caller's signal. The calls that take several steps are made of these. */
export interface FileCalls {
  open(path: string): Promise<FileSnapshot>;
  /** Without `data`, a removal. */
  write(path: string, data: Uint8Array | undefined, basis: Basis): Promise<CloseResult>;
  list(path: string, options?: { only?: string; all?: boolean }): Promise<readonly FileInfo[]>;
}
